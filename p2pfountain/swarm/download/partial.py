"""A segment that is being fetched: its state, its blocks so far, and what each source has been asked for."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from p2pfountain.codes.decoder import Solver
from p2pfountain.formats.manifest import Segment
from p2pfountain.formats.payloads.payload import Description
from p2pfountain.runtime import bits
from p2pfountain.swarm.coder import Coder, enough
from p2pfountain.swarm.download.rows import Origin, Rows, Run
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.uncoded import UNCODED


class State(enum.Enum):
    """Where a segment of a fetch stands. It has a `Partial` in all states but the first and the last."""

    MISSING = enum.auto()
    RECEIVING = enum.auto()
    SOLVING = enum.auto()  # a job is decoding, hashing and writing it
    DISPUTED = enum.auto()  # its hash was wrong, and peers are being asked which blocks are false
    VERIFIED = enum.auto()


_NEXT = {
    State.MISSING: {State.RECEIVING},
    State.RECEIVING: {State.SOLVING, State.DISPUTED, State.MISSING},
    State.SOLVING: {State.RECEIVING, State.VERIFIED},
    State.DISPUTED: {State.RECEIVING},
    State.VERIFIED: set(),
}


class Mode(enum.Enum):
    """Which blocks a segment takes."""

    CODED = enum.auto()  # check blocks, from any source
    UNCODED = enum.auto()  # message blocks, by name
    SINGLE_SOURCE = enum.auto()  # check blocks that `sole` encodes, so that a wrong hash proves its guilt


class Request:
    """What one source has been asked for of one segment, and has not delivered."""

    __slots__ = ("credit", "named", "names", "number", "since")

    def __init__(self, number: int) -> None:
        self.number = number  # by which the source knows what is asked for
        # Below zero when a source has sent more than its credit, which it counts against the next.
        self.credit = 0
        self.names: dict[int, int] = {}  # stream: positions
        self.named = 0  # how many those are
        self.since = 0.0  # when it last had nothing outstanding

    @property
    def blocks(self) -> int:
        return max(self.credit, 0) + self.named


class Receipt(NamedTuple):
    """What came of some blocks."""

    new: int  # rows that they added
    asked: bool  # some of them were outstanding
    wasted: bool  # they used up a request and did not give what it asked for


class Partial:
    """One open segment. Its rows and requests together never add up to much more than its `goal`.

    With a `payload`, the blocks are that payload's, and only sources that have described it can add to them.
    """

    def __init__(
        self,
        index: int,
        segment: Segment,
        coder: Coder,
        mode: Mode = Mode.CODED,
        payload: Description | None = None,
    ) -> None:
        self.index, self._coder, self.mode, self.payload = index, coder, mode, payload
        self.expected = Segment(payload.length, payload.digest) if payload else segment
        self.code = coder.code(self.expected)
        self.state = State.MISSING
        self.requests: dict[Source, Request] = {}
        self._outstanding = 0
        self.asked: dict[int, int] = {}  # stream: positions that some source has been asked for by name
        self.sole: Source | None = None
        self._start()

    def _start(self) -> None:
        blocks = self.code.message_blocks
        self.goal = blocks if self.mode is Mode.UNCODED else enough(blocks)  # rows to ask for
        self.solve_at = blocks  # rows at which to try
        self.rows = Rows(self._coder, self.code.block_size, self.goal + 64 + blocks // 10)
        self._solver: Solver | None = None
        self._solver_rows = 0

    def enter(self, state: State) -> None:
        assert state in _NEXT[self.state], f"a segment cannot go from {self.state.name} to {state.name}"
        self.state = state

    @property
    def shortfall(self) -> int:
        """Blocks that nobody has been asked for yet, and could be now."""
        return self.goal - self.rows.count - self._outstanding if self.state is State.RECEIVING else 0

    @property
    def is_solvable(self) -> bool:
        return self.rows.count >= self.solve_at and self.state is State.RECEIVING

    def is_held_by(self, source: Source) -> bool:
        """Whether `source` can encode its blocks."""
        return source.has(self.index) and (not self.payload or source.vouches_for(self.index, self.payload))

    def is_encodable_by(self, source: Source) -> bool:
        """Whether `source` would take credit for it now. A payload needs no allowance."""
        return self.is_held_by(source) if self.payload else source.can_encode(self.index)

    def is_offered_by(self, source: Source) -> bool:
        index, described = self.index, source.payloads.get(self.index)
        is_named = not self.payload or (described is not None and described.description == self.payload)
        return index in source.offers and source.offered_as.get(index) == self.payload and is_named

    def number_at(self, source: Source) -> int:
        """The number by which a source that holds or offers it knows it."""
        return source.payloads[self.index].number if self.payload else self.index

    def accepts(self, source: Source, forwarded: bool) -> bool:
        if self.state is State.DISPUTED or (forwarded and self.mode is not Mode.CODED):
            return False
        if self.mode is Mode.SINGLE_SOURCE:
            return source is self.sole and not source.trust.banned
        return source.trust.believes(forwarded)

    def unclaimed(self, stream: int, positions: int) -> int:
        """Those of the positions that are neither held nor asked for."""
        return positions & ~(self.rows.held.get(stream, 0) | self.asked.get(stream, 0))

    def _expect(self, now: float, source: Source, count: int) -> Request:
        source.expect(now, count)
        self._outstanding += count
        request = self.requests.get(source) or self.requests.setdefault(
            source, Request(self.number_at(source))
        )
        if not request.blocks:
            request.since = now
        return request

    def ask_for_any(self, now: float, source: Source, count: int) -> None:
        """Give `source` credit for `count` more check blocks."""
        request = self._expect(now, source, count)
        before, request.credit = request.credit, max(request.credit, 0) + count
        source.send_credit(request.number, count - min(before, 0))

    def ask_by_name(self, now: float, source: Source, stream: int, positions: int) -> None:
        request = self._expect(now, source, positions.bit_count())
        request.named += positions.bit_count()
        request.names[stream] = request.names.get(stream, 0) | positions
        self.asked[stream] = self.asked.get(stream, 0) | positions
        source.send_request(request.number, stream, positions)

    def _settle(self, source: Source, count: int) -> int:
        source.outstanding -= count
        self._outstanding -= count
        return count

    def settle_credit(self, source: Source, count: int) -> int:
        """Expect `count` fewer check blocks of `source`. Returns how many of those were outstanding."""
        request = self.requests.get(source)
        if request is None:
            return 0
        before, request.credit = request.credit, request.credit - count
        return self._settle(source, max(0, min(before, count)))

    def _settle_names(self, source: Source, stream: int, positions: int) -> int:
        request = self.requests.get(source)
        if request is None or not (settled := request.names.get(stream, 0) & positions):
            return 0
        for table in request.names, self.asked:
            table[stream] ^= settled
            if not table[stream]:
                del table[stream]
        request.named -= settled.bit_count()
        return self._settle(source, settled.bit_count())

    def forget_names(self, source: Source) -> int:
        """Expect no more named blocks of `source`. Returns how many were outstanding."""
        streams = list(self.requests[source].names) if source in self.requests else []
        return sum(self._settle_names(source, stream, -1) for stream in streams)

    def forget(self, source: Source) -> int:
        """Expect nothing more of `source`. Returns how many blocks were outstanding."""
        named, request = self.forget_names(source), self.requests.pop(source, None)
        return named + self._settle(source, request.blocks if request else 0)

    def withdraw(self, source: Source) -> None:
        """Cancel what `source` has been asked for."""
        if request := self.requests.get(source):
            self.forget(source)
            source.send_cancel(request.number)

    def withdraw_all(self) -> None:
        for source in list(self.requests):
            self.withdraw(source)

    def receive(
        self, source: Source, forwarded: bool, stream: int, position: int, count: int, blocks: memoryview
    ) -> Receipt:
        rows, before, named = self.rows, self.rows.count, forwarded or stream == UNCODED
        if named:
            settled = self._settle_names(source, stream, bits.span(position, count))
        else:
            settled = self.settle_credit(source, count)
        if self.mode is Mode.UNCODED:
            fits = stream == UNCODED and position + count <= self.goal
        else:
            fits = stream != UNCODED
        if kept := fits and self.accepts(source, forwarded):
            rows.add(stream, position, self._coder.rows(self.code, blocks), Origin(source, forwarded))
        new = rows.count - before
        # Another source may have delivered a named block first. Credit is for names that nobody has used.
        met = kept if named else new >= settled or rows.count == rows.capacity
        return Receipt(new, settled > 0, settled > 0 and not met)

    def restart(self, mode: Mode, keep: Callable[[Run], bool]) -> None:
        """Begin again in `mode`, with only some of the rows. Uncoded rows are of no use to any other mode."""
        assert self.state is State.RECEIVING and mode is not Mode.UNCODED
        old, kept = self.rows, [] if self.mode is Mode.UNCODED else filter(keep, self.rows.runs)
        if mode is not self.mode:
            self.withdraw_all()
        self.mode = mode
        self._start()
        for run in kept:
            self.rows.add(run.stream, run.position, old.view(run.row, run.count), run.origin)
        old.release()

    def attempt(self, out: memoryview) -> Callable[[], memoryview | None]:
        """Work for a job: give the message, solved into `out` if need be, or None if more rows are needed."""
        self.enter(State.SOLVING)
        rows = self.rows
        if self.mode is Mode.UNCODED:
            return lambda: rows.buffer
        solver = self._solver = self._solver or self.code.solver()
        names, buffer = rows.names_from(self._solver_rows), rows.buffer
        self.solve_at = self._solver_rows = rows.count

        def solve() -> memoryview | None:
            if not any(solver.add(*name) for name in names):
                return None
            solver.solve(buffer, out)
            return out

        return solve

    def want_more(self) -> bool:
        """After an attempt that fell short, raise the goal. Returns False if there is no room for that."""
        assert self._solver
        self.solve_at += self._solver.missing
        if self.solve_at > self.goal:
            # One segment in thousands needs hundreds more, so the surplus doubles each time.
            self.goal = min(2 * self.solve_at - self.code.message_blocks, self.rows.capacity)
        return self.solve_at <= self.rows.capacity

    def release(self) -> None:
        """Forget its requests, and give back its memory unless a job is using that."""
        for source in list(self.requests):
            self.forget(source)
        if self.state is not State.SOLVING:
            self.rows.release()
