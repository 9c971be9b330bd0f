"""What the layer above gives to a session, and is told by it."""

from typing import NamedTuple, Protocol


class Sender(Protocol):
    """Whoever supplied some blocks, and wants to know what became of them."""

    def settle(self, position: int, delivered: int, lost: int) -> None:
        """Bit i of each mask stands for the block at `position + i`. Each block is settled at most once."""


class BlockRun(NamedTuple):
    """Blocks of consecutive positions that a listener has put into a batch."""

    kind: int  # of their packets
    segment: int
    stream: int
    position: int
    blocks: int
    sender: Sender


class Listener:
    """The user of one session. This one ignores everything and sends nothing.

    A method that raises ProtocolError closes the session with that reason.
    """

    def on_message(self, now: float, message: bytes) -> None:
        """Take the next control message. They come once each, in order."""

    def on_blocks(
        self, now: float, forwarded: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        """Take blocks of consecutive positions. `blocks` is good only during the call."""

    def on_closed(self, now: float) -> None:
        """The session has ended. This is the last call."""

    def fill(self, now: float, batch: memoryview, room: int) -> list[BlockRun]:
        """Write up to `room` blocks into `batch`, one at BLOCK_OFFSET in each packet's place."""
        return []
