"""Passing on the check blocks of unfinished segments, under their original names."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from p2pfountain.kernels.packets import BLOCK_OFFSET, MINTED, PACKET_SIZE, RELAYED, spread
from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.plain import PLAIN
from p2pfountain.swarm.rows import Rows
from p2pfountain.swarm.supply import Supply
from p2pfountain.wire.session import Cargo

if TYPE_CHECKING:
    from p2pfountain.swarm.upload import Upload


class Herald:
    """Tells one peer of the blocks that we hold and it may lack."""

    def __init__(self, supply: Supply) -> None:
        self._supply = supply
        self._told: dict[int, dict[int, int]] = {}  # by segment and stream
        self._counts: dict[int, int] = {}  # by segment: the rows that we had when we last looked
        self.due_at = 0.0

    def announce(self, partials: dict[int, Partial]) -> None:
        for message in messages.hold(self._news(partials)):
            self._supply.session.send(message)

    def _news(self, partials: dict[int, Partial]) -> Iterator[tuple[int, int, int]]:
        supply = self._supply
        for index, partial in partials.items():
            rows = partial.rows
            if rows.count == self._counts.get(index, 0) or supply.have >> index & 1:
                continue
            if partial.disputed or partial.exclusive or partial.plain:
                continue
            self._counts[index] = rows.count
            told, theirs = self._told.setdefault(index, {}), supply.offers.get(index, {})
            for stream, held in rows.held.items():
                before = told.get(stream, 0)
                if held != before and (news := held & ~(before | theirs.get(stream, 0))):
                    told[stream] = before | news
                    yield index, stream, news

    def look_again(self, segment: int) -> None:
        self._counts.pop(segment, None)

    def forget(self, segments: int) -> bool:
        """True if it had been told anything of these segments."""
        self._counts = {index: count for index, count in self._counts.items() if not segments >> index & 1}
        told = [self._told.pop(index) for index in list(self._told) if segments >> index & 1]
        return any(told)


class Relay:
    """The positions of one stream that a peer has asked for. Unlike a fresh block, a lost one goes again."""

    __slots__ = ("_in_flight", "_upload", "segment", "stream", "wanted")

    def __init__(self, upload: "Upload", segment: int, stream: int) -> None:
        self._upload, self.segment, self.stream = upload, segment, stream
        self.wanted = self._in_flight = 0

    def wake(self) -> None:
        self._upload.wake()

    def settle(self, position: int, delivered: int, lost: int) -> None:
        self._in_flight -= (delivered | lost).bit_count()
        if lost:
            self.wanted |= lost << position
            self.wake()
        elif not self.wanted and not self._in_flight:
            self._upload.end_relay(self)

    def take(self, room: int) -> Cargo:
        position, count = bits.first_run(self.wanted)
        count = min(count, room)
        self.wanted ^= bits.span(position, count)
        self._in_flight += count
        return Cargo(
            MINTED if self.stream == PLAIN else RELAYED, self.segment, self.stream, position, count, self
        )


def copy_rows(rows: Rows, cargo: Cargo, train: memoryview) -> None:
    """Put held blocks in their places in the packets at the start of `train`."""
    at, size = BLOCK_OFFSET, rows.block_size
    for view in rows.read(cargo.stream, cargo.position, cargo.blocks):
        spread(view, size, train[at:], PACKET_SIZE)
        at += len(view) // size * PACKET_SIZE
