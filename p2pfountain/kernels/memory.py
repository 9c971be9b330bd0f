"""Memory for the kernels to work in."""

import contextlib
import mmap
import sys
import weakref
from collections import deque

_HUGE_PAGE = 2 << 20
_POOLED_SIZE = 4 * _HUGE_PAGE
_pool: deque[memoryview] = deque(maxlen=3)


def allocate(size: int) -> memoryview:
    """Zeroed memory, on huge pages if it is large and the system has them.

    Coding gathers rows from all over a buffer, and with small pages the faults cost more than the XORs.
    """
    if sys.platform != "linux" or size < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return memoryview(bytearray(size))
    memory = mmap.mmap(-1, -(-size // _HUGE_PAGE) * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)[:size]


def borrow(size: int) -> memoryview:
    """Return uninitialized memory. A large buffer goes back to a pool once every view of it is gone."""
    if not _HUGE_PAGE <= size <= _POOLED_SIZE:
        return allocate(size)
    import numpy as np  # a memoryview cannot say when its last view dies, and an array can

    try:
        memory = _pool.pop()
    except IndexError:
        memory = allocate(_POOLED_SIZE)
    lease = np.frombuffer(memory, np.uint8, size)
    weakref.finalize(lease, _pool.append, memory)
    return lease.data
