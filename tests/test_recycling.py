"""Memory is used again only when no array shows it."""

import weakref

import numpy as np
import pytest

from jaguar._linear.newton.recycling import Recycler


def test_a_dropped_arrays_memory_is_used_again():
    recycler = Recycler(1000)
    address = recycler.empty().ctypes.data
    rival = np.empty(1000)  # would take that memory if it had been freed
    assert recycler.empty().ctypes.data == address != rival.ctypes.data


@pytest.mark.parametrize("keep", [lambda a: a, lambda a: a[5:][::2], lambda a: a.reshape(10, -1), memoryview])
def test_memory_that_any_view_shows_is_left_alone(keep):
    recycler = Recycler(1000)
    kept = keep(recycler.empty())
    assert not np.shares_memory(np.asarray(kept), recycler.empty())


def test_release_frees_what_is_not_in_use():
    recycler = Recycler(1000)
    kept, dropped = (recycler.empty() for _ in range(2))
    memories = [weakref.ref(array.base.obj) for array in (kept, dropped)]
    del dropped
    recycler.release()
    assert [memory() is None for memory in memories] == [False, True]
