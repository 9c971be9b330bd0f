"""Keeping the memory of one piece for the next."""

from functools import cache


@cache
def keep_freed(size: int) -> None:
    """Let each of the allocator's heaps keep `size` free bytes, up to 60 MiB, and not give them back at once.

    Pieces come and go in bursts, and faulting their pages in again costs more than reading them. Once glibc
    has unmapped a block, it keeps twice as much: see M_MMAP_THRESHOLD in mallopt(3). With another
    allocator this costs one allocation.
    """
    bytes(size // 2)
