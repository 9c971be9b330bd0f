"""What the layer above gives to a session, and is told by it."""

from typing import NamedTuple, Protocol

from p2pfountain.kernels.engine.interface import Payload


class Sender(Protocol):
    """Whoever supplied some blocks, and wants to know what became of them."""

    def settle(self, position: int, delivered: int, lost: int) -> None:
        """Bit i of each mask stands for the block at `position + i`. Each block is settled at most once."""


class BlockRun(NamedTuple):
    """Blocks of consecutive positions, to be sent.

    The payload is read later, on another thread. Before its memory is changed, the blocks must have been
    settled, or taken back with `Session.recall`.
    """

    kind: int  # of their packets
    segment: int
    stream: int
    position: int
    blocks: int
    sender: Sender
    payload: Payload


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

    def awaited(self) -> int:
        """After how many more blocks it would have something to do at once. 0 if it expects none."""
        return 0

    def on_closed(self, now: float) -> None:
        """The session has ended. This is the last call."""

    def fill(self, now: float, room: int) -> list[BlockRun]:
        """Up to `room` blocks to queue."""
        return []

    def on_sent(self, now: float, count: int) -> None:
        """That many of its blocks have left the queue for the network."""
