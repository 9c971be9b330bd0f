"""The code for each segment, and the memory that segments are coded in."""

import contextlib
import mmap

from p2pfountain.codes import OnlineCode
from p2pfountain.content.manifest import BLOCK_SIZE, SEGMENT_SIZE, Segment

_FULL_SIZE = SEGMENT_SIZE + 512 * BLOCK_SIZE  # a whole segment with its auxiliary or surplus blocks
_SMALL = 1 << 19
_SPARES = 6


class Coder:
    """Buffers are used again, because a fresh page costs more than coding it does."""

    def __init__(self) -> None:
        self._spare: list[memoryview] = []

    def code(self, segment: Segment) -> OnlineCode:
        return OnlineCode(segment.length, BLOCK_SIZE)

    def rows(self, code: OnlineCode, blocks: memoryview) -> memoryview:
        """What `code` needs of blocks as they came off the wire. A simulation may keep less than all."""
        return blocks

    def take(self, size: int) -> memoryview:
        if size < _SMALL:
            return memoryview(bytearray(size))
        assert size <= _FULL_SIZE
        return self._spare.pop() if self._spare else _allocate()

    def give(self, buffer: memoryview) -> None:
        if len(buffer) == _FULL_SIZE and len(self._spare) < _SPARES:
            self._spare.append(buffer)


def _allocate() -> memoryview:
    if not hasattr(mmap, "MADV_HUGEPAGE"):
        return memoryview(mmap.mmap(-1, _FULL_SIZE))
    # Check blocks gather rows from all over a segment, which small pages make slow.
    huge = 2 << 20
    memory = mmap.mmap(-1, -(-_FULL_SIZE // huge) * huge, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)[:_FULL_SIZE]
