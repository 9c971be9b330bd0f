"""A segment's message blocks as they are, for a path so clean and fast that coding would be its bottleneck.

They are stream 0, and are asked for by name from a peer that has verified the segment. They never mix with
check blocks: a check block adds little to a message that is mostly known.
"""

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.kernels.packets import spread

UNCODED = 0  # the stream


class UncodedWriter:
    """Writes message blocks as an `Encoder` writes check blocks. `buffer` starts with the message."""

    def __init__(self, code: OnlineCode, buffer: memoryview) -> None:
        self.block_size, self._buffer = code.block_size, buffer
        end = code.message_blocks * code.block_size
        buffer[code.size : end] = bytes(end - code.size)

    def write(self, stream: int, start: int, count: int, out: memoryview, stride: int) -> None:
        size = self.block_size
        spread(self._buffer[start * size : (start + count) * size], size, out, stride)


BlockWriter = Encoder | UncodedWriter
