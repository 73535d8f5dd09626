"""Chooses the vector kernels at import. JAGUAR_KERNEL forces one set."""

import os

import numpy as np


cdef extern from "kernels/kernels.h":
    const Kernels *jg_supported_kernels(int rank)


cdef const Kernels *_active = jg_supported_kernels(0)


cdef const Kernels *active_kernels() noexcept nogil:
    return _active


cdef const LossKernels *find_loss(str name) except NULL:
    cdef const LossKernels *loss = _active.losses
    while loss.name != NULL:
        if loss.name.decode() == name:
            return loss
        loss += 1
    raise ValueError(f"there is no compiled loss {name!r}")


def supported():
    """The names of the kernels that this processor can run, fastest first."""
    names = []
    while jg_supported_kernels(len(names)) != NULL:
        names.append(jg_supported_kernels(len(names)).name.decode())
    return names


def active():
    return _active.name.decode()


def select(str name):
    global _active
    names = supported()
    if name not in names:
        raise ValueError(f"JAGUAR_KERNEL is {name!r}, but this processor runs only {', '.join(names)}")
    _active = jg_supported_kernels(names.index(name))


def loss_values(str name, double parameter, const double[::1] y, const double[::1] z, double shift):
    """loss(y, z + shift) for each row."""
    if y.shape[0] != z.shape[0]:
        raise ValueError("y and z differ in length")
    cdef const LossKernels *loss = find_loss(name)
    values = np.empty(y.shape[0])
    cdef double[::1] out = values
    if y.shape[0]:
        with nogil:
            loss.values(&y[0], &z[0], shift, parameter, y.shape[0], &out[0])
    return values


if os.environ.get("JAGUAR_KERNEL"):
    select(os.environ["JAGUAR_KERNEL"])
