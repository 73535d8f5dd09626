"""Turns each row's loss values around its prediction into a slope and a curvature."""

import numpy as np

from libc.math cimport INFINITY, fabs

from jaguar_c.kernels cimport Probe, active_kernels


def differences(
    const double[::1] behind, const double[::1] here, const double[::1] ahead,
    const double[::1] far_behind, const double[::1] far_ahead, const double[::1] weights, double tau,
    Py_ssize_t n_rows, double[::1] slopes, double[::1] curvatures,
):
    """From the losses at shifts of -tau, 0 and tau and, unless they are None, of -2 tau and 2 tau.

    The arrays hold some of `n_rows` rows, and each row's share of the mean slope and curvature is written.
    Returns their part of six weighted means: of the loss, its size, the slope's size, the second
    difference, what no parabola explains of the values, and the loss's size where it shows no curvature.
    """
    cdef Py_ssize_t m = here.shape[0]
    cdef bint is_wide = far_ahead is not None, is_weighted = weights is not None
    if (
        not m == behind.shape[0] == ahead.shape[0] == slopes.shape[0] == curvatures.shape[0]
        or (is_wide and not m == far_behind.shape[0] == far_ahead.shape[0])
        or (is_weighted and weights.shape[0] != m)
    ):
        raise ValueError("the arrays differ in length")
    cdef Probe probe = Probe(&behind[0], &here[0], &ahead[0], NULL, NULL, NULL, tau, 1.0 / n_rows)
    cdef double totals[6]
    if is_wide:
        probe.far_behind, probe.far_ahead = &far_behind[0], &far_ahead[0]
    if is_weighted:
        probe.weights = &weights[0]
    with nogil:
        active_kernels().differences(&probe, m, &slopes[0], &curvatures[0], totals)
    return tuple(totals)


def balanced(
    const double[::1] wanted, const double[::1] low, const double[::1] high, const double[::1] widths,
    double reach, bint adds_to_zero,
):
    """Slopes near those `wanted`, from low - reach * widths to high + reach * widths, or None.

    To make them add up to 0, each moves in proportion to its room. A row at a limit is far from its kink,
    where a turn of its line costs most. So the room is first taken to be the distance to the nearer limit.
    """
    cdef Py_ssize_t i, m = wanted.shape[0]
    if not m == low.shape[0] == high.shape[0] == widths.shape[0]:
        raise ValueError("the arrays differ in length")
    result = np.empty(m)
    cdef double[::1] slopes = result
    cdef double least, most, x, below = 0, above = 0, nearer = 0
    with nogil:
        for i in range(m):
            least, most = low[i] - reach * widths[i], high[i] + reach * widths[i]
            slopes[i] = x = min(max(wanted[i], least), most)
            below, above, nearer = below + (x - least), above + (most - x), nearer + min(x - least, most - x)
    cdef double excess = result.sum() if adds_to_zero else 0
    if excess == 0:
        return result
    cdef double room = nearer if nearer >= fabs(excess) else below if excess > 0 else above
    if not room >= fabs(excess):
        return None
    cdef double share = excess / room
    # Adding infinity takes a limit out of the minimum.
    below = INFINITY if room != nearer and excess < 0 else 0
    above = INFINITY if room != nearer and excess > 0 else 0
    with nogil:
        for i in range(m):
            least, most, x = low[i] - reach * widths[i], high[i] + reach * widths[i], slopes[i]
            slopes[i] = x - share * min(x - least + below, most - x + above)
    return result


def line_totals(const double[::1] slopes, const double[::1] central, const double[::1] predictions):
    """The sums of |slopes - central|, of slopes * predictions with its rounding carried, and of its sizes."""
    if not slopes.shape[0] == central.shape[0] == predictions.shape[0]:
        raise ValueError("the arrays differ in length")
    cdef double term, new, part, turn = 0, total = 0, carry = 0, size = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(slopes.shape[0]):
            term = slopes[i] * predictions[i]
            new = total + term
            part = new - total
            carry += (total - (new - part)) + (term - part)
            turn, total, size = turn + fabs(slopes[i] - central[i]), new, size + fabs(term)
    return turn, total + carry, size


def inner(const double[::1] a, const double[::1] b):
    """a @ b without BLAS, whose threads would make results depend on the machine's load and cores."""
    if a.shape[0] != b.shape[0]:
        raise ValueError("a and b differ in length")
    return active_kernels().dot(&a[0], &b[0], a.shape[0]) if a.shape[0] else 0.0
