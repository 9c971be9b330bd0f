"""The code for each segment, and the memory that segments are coded in."""

from p2pfountain.codes import OnlineCode
from p2pfountain.formats.manifest import SEGMENT_SIZE, Segment
from p2pfountain.kernels.memory import allocate
from p2pfountain.kernels.sizes import BLOCK_SIZE

_FULL_SIZE = SEGMENT_SIZE + 512 * BLOCK_SIZE  # a whole segment with its auxiliary or surplus blocks
_SMALL = 1 << 19  # bytes; a buffer below this is not worth a full-sized one
# Blocks a second, about 1.2 Gbit/s. On a faster path, plain segments arrive as soon as compressed ones.
FASTER_THAN_ZSTD = 125_000
_SPARES = 10  # for the workers, and the segments that open together


def enough(message_blocks: int) -> int:
    """How many check blocks to ask for: nearly always sufficient, so that no second round is needed."""
    return message_blocks + 8 + message_blocks // 512


def buffer_size(size: int) -> int:
    """The length of the buffer that `Coder.take` gives for `size` bytes."""
    return size if size < _SMALL else _FULL_SIZE


class Coder:
    """Gives out codes and buffers. Buffers are used again, because a fresh page costs more than coding it."""

    def __init__(self, has_payloads: bool = True) -> None:
        self.has_payloads = has_payloads  # A simulation's bytes stand for data that has no smaller form.
        self._spare: list[memoryview] = []

    def code(self, segment: Segment) -> OnlineCode:
        return OnlineCode(segment.length, BLOCK_SIZE)

    def rows(self, code: OnlineCode, blocks: memoryview) -> memoryview:
        """What `code` needs of blocks as they came off the wire. A simulation may keep less than all."""
        return blocks

    def take(self, size: int) -> memoryview:
        """A buffer of at least `size` bytes, with any content. Jobs may call this and `give`."""
        if size < _SMALL:
            return allocate(size)
        assert size <= _FULL_SIZE
        try:
            return self._spare.pop()
        except IndexError:  # not tested first, because a job may take one too
            return allocate(_FULL_SIZE)

    def give(self, buffer: memoryview) -> None:
        if len(buffer) == _FULL_SIZE and len(self._spare) < _SPARES:
            self._spare.append(buffer)
