"""Memory is used again only when no array shows it."""

import weakref

import numpy as np
import pytest

from jaguar._base.buffer_pool import BufferPool


def test_a_dropped_arrays_memory_is_used_again():
    pool = BufferPool(1000)
    address = pool.empty().ctypes.data
    rival = np.empty(1000)  # would take that memory if it had been freed
    assert pool.empty().ctypes.data == address != rival.ctypes.data


@pytest.mark.parametrize("keep", [lambda a: a, lambda a: a[5:][::2], lambda a: a.reshape(10, -1), memoryview])
def test_memory_that_any_view_shows_is_left_alone(keep):
    pool = BufferPool(1000)
    kept = keep(pool.empty())
    assert not np.shares_memory(np.asarray(kept), pool.empty())


def test_release_frees_what_is_not_in_use():
    pool = BufferPool(1000)
    kept, dropped = (pool.empty() for _ in range(2))
    memories = [weakref.ref(array.base.obj) for array in (kept, dropped)]
    del dropped
    pool.release()
    assert [memory() is None for memory in memories] == [False, True]
