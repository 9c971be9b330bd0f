from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.kernels.engine.interface import Payload

UNCODED = 0  # the stream


class UncodedWriter:
    """Stands for message blocks as an `Encoder` does for check blocks. `buffer` starts with the message."""

    def __init__(self, code: OnlineCode, buffer: memoryview) -> None:
        self.block_size, self.message = code.block_size, buffer[: code.size]


BlockWriter = Encoder | UncodedWriter


def payload_of(writer: BlockWriter, stream: int, position: int, count: int) -> Payload:
    """The bytes of blocks from `position` on."""
    size = writer.block_size
    if isinstance(writer, Encoder):
        return Payload(writer.composite, size, writer.graph)
    return Payload(writer.message[position * size : (position + count) * size], size)
