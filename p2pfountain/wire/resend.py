"""Sending particular blocks again until they arrive, for when a fresh check block cannot stand in."""

from collections.abc import Callable

from p2pfountain.kernels.engine.interface import Payload
from p2pfountain.runtime import bits
from p2pfountain.wire.listener import BlockRun


class NamedBlocks:
    """Positions of one stream that must each reach the peer. A lost one becomes wanted again.

    `on_settled` is given this object, and how many blocks have just been delivered.
    """

    __slots__ = ("_in_flight", "_kind", "_on_settled", "segment", "stream", "wanted")

    def __init__(
        self, kind: int, segment: int, stream: int, on_settled: Callable[["NamedBlocks", int], None]
    ) -> None:
        self._kind, self.segment, self.stream, self._on_settled = kind, segment, stream, on_settled
        self.wanted = 0  # the set of positions that are still to be sent
        self._in_flight = 0

    @property
    def blocks(self) -> int:
        """That have not been delivered."""
        return self.wanted.bit_count() + self._in_flight

    @property
    def done(self) -> bool:
        return not self.wanted and not self._in_flight

    def take(self, room: int, payload: Callable[[int, int, int], Payload]) -> BlockRun:
        """The lowest wanted positions, up to `room` in a row. The caller must send them.

        `payload` is given their stream, first position and count.
        """
        position, count = bits.first_run(self.wanted)
        count = min(count, room)
        self.wanted ^= bits.span(position, count)
        self._in_flight += count
        name = self.stream, position, count
        return BlockRun(self._kind, self.segment, *name, self, payload(*name))

    def settle(self, position: int, delivered: int, lost: int) -> None:
        self._in_flight -= (delivered | lost).bit_count()
        if lost:
            self.wanted |= lost << position
        self._on_settled(self, delivered.bit_count())
