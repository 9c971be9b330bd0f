"""What to ask one source for next: which segments, and which of the blocks that it offers."""

from collections.abc import Collection
from random import Random

from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.download.mode_choice import ModeChoice
from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.payloads.forms import Forms
from p2pfountain.swarm.download.segments import MOST_OPEN, SegmentTable
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.download.throttle import Throttle
from p2pfountain.swarm.peers.peer import ALL
from p2pfountain.swarm.uncoded import UNCODED

_MOST_OPEN_FOR_OFFERS = 22  # the rest are kept for sources that can finish a segment alone
_NEAR_OPEN = 5
_MOST_SOLVING = 6  # beyond this the disk or the processor is the bottleneck, so stop asking


class Picker:
    """Turns the room that a source has into requests. `sources` is the scheduler's own collection."""

    def __init__(
        self,
        table: SegmentTable,
        sources: Collection[Source],
        modes: ModeChoice,
        forms: Forms,
        throttle: Throttle,
        random: Random,
    ) -> None:
        self._table, self._sources, self._throttle, self._random = table, sources, throttle, random
        self.modes, self._forms = modes, forms
        # By segment and stream: the positions that one source or more holds, and that two or more do.
        self._offered: dict[int, dict[int, tuple[int, int]]] = {}

    def note_offer(self, segment: int, stream: int, positions: int) -> None:
        if self._table.get(segment):
            streams = self._offered.setdefault(segment, {})
            if stream in streams or len(streams) < messages.MAX_OFFERS:
                once, twice = streams.get(stream, (0, 0))
                streams[stream] = once | positions, twice | once & positions

    def forget_closed(self) -> None:
        self._offered = {index: offered for index, offered in self._offered.items() if self._table.get(index)}

    def ask(self, now: float, source: Source, room: int) -> int:
        """Ask `source` for up to `room` blocks. Returns the room that there was no use for."""
        table = self._table
        if source.have:
            if table.priorities.urgent:
                room = self._ask_urgent(now, source, room)
            for partial in table.partials:
                room -= self._ask_encoded(now, source, partial, room)
        if source.offers and source.trust.believes(True) and self.modes.forwards(now, source):
            # Named blocks come in smaller lumps, and so need twice the depth.
            room = self._ask_forwarded(now, source, 2 * room) // 2
        self._forms.look_ahead(now, source, self._choose)
        if table.priorities.urgent & self._forms.awaited_from(source):
            return room
        if (left := self._ask_new(now, source, ALL, room)) < room:
            self._forms.look_ahead(now, source, self._choose)
        if left > 0:
            self._forms.on_idle(now, source)
        return left

    def _ask_new(self, now: float, source: Source, choices: int, room: int) -> int:
        while room > 0 and (opened := self._open_for(now, source, choices)):
            room -= self._ask_encoded(now, source, opened, room) or room
        return room

    def _ask_urgent(self, now: float, source: Source, room: int) -> int:
        table, urgent = self._table, self._table.priorities.urgent
        for partial in table.partials:
            if urgent >> partial.index & 1:
                room -= self._ask_encoded(now, source, partial, room)
        return self._ask_new(now, source, urgent, room)

    def _ask_encoded(self, now: float, source: Source, partial: Partial, room: int) -> int:
        """Ask for blocks of a segment that `source` has whole, and say how many."""
        count = min(room, partial.shortfall)
        if count <= 0 or not partial.is_held_by(source) or not partial.accepts(source, False):
            return 0
        if partial.mode is Mode.UNCODED:
            if not partial.payload and not source.use_uncoded_allowance(partial.index):
                return 0
            free = partial.unclaimed(UNCODED, bits.span(0, partial.goal))
            # All at once if it may, since each source that is asked for a part must read the whole.
            positions = free & bits.span(bits.lowest(free), count) if self._throttle.limit else free
            partial.ask_by_name(now, source, UNCODED, positions)
            return positions.bit_count()
        if count := count if partial.payload else source.use_allowance(partial.index, count):
            partial.ask_for_any(now, source, count)
        return count

    def _ask_forwarded(self, now: float, source: Source, room: int) -> int:
        """Ask for offered blocks that it alone holds, then for any. Returns the room that is left."""
        table, wanted = self._table, []
        for index, streams in source.offers.items():
            partial = table.get(index)
            if not partial and self._may_open(_MOST_OPEN_FOR_OFFERS) and table.missing >> index & 1:
                partial = self._forms.open_for_offer(now, source, index)
            if (
                partial
                and partial.shortfall > 0
                and partial.mode is Mode.CODED
                and partial.is_offered_by(source)
            ):
                wanted += [
                    (partial, stream, positions)
                    for stream, offered in streams.items()
                    if stream != UNCODED and (positions := partial.unclaimed(stream, offered))
                ]
        # Neighbours that all took the same blocks from one holder would have nothing to trade.
        self._random.shuffle(wanted)
        if urgent := table.priorities.urgent:
            wanted.sort(key=lambda entry: not urgent >> entry[0].index & 1)
        for rare_only in (True, False):
            for partial, stream, positions in wanted:
                if rare_only:
                    positions &= ~self._offered.get(partial.index, {}).get(stream, (0, 0))[1]
                else:
                    positions = partial.unclaimed(stream, positions)
                if positions and (most := min(room, partial.shortfall)) > 0:
                    positions = bits.some(positions, most, self._random)
                    partial.ask_by_name(now, source, stream, positions)
                    room -= positions.bit_count()
        return room

    def _may_open(self, most: int) -> bool:
        partials = self._table.partials
        return len(partials) < most and sum(one.state is State.SOLVING for one in partials) < _MOST_SOLVING

    def _open_for(self, now: float, source: Source, choices: int) -> Partial | None:
        choices &= source.have & self._table.missing
        if not choices or not source.trust.believes(False) or not self._may_open(MOST_OPEN):
            return None
        allowed, payloads = source.allowed, self._forms.payloads_for(source)
        plain = self._forms.plain_for(now, source) & (ALL if allowed is None else allowed)
        if not (choices := choices & (plain | payloads)):
            return None
        fetchers, index = self._fetchers(), self._choose(source, choices)
        if payloads >> index & 1:
            length = source.payloads[index].description.length
            return self._forms.open(now, index, self.modes.choose_for_payload(source, length, fetchers))
        mode = self.modes.choose(source, index, self._table.missing, fetchers)
        if mode is Mode.UNCODED and source.is_near and self._has_enough_open(source, fetchers):
            return None
        return self._forms.open(now, index, mode)

    def _fetchers(self) -> list[Source]:
        return [source for source in self._sources if source.have != ALL]

    def _choose(self, source: Source, choices: int) -> int:
        if urgent := choices & self._table.priorities.urgent:
            return bits.lowest(urgent)
        if fetchers := self._fetchers():
            return self._rarest(choices, [other for other in fetchers if other is not source])
        return bits.lowest(choices)  # in order, which suits both disks

    def _has_enough_open(self, source: Source, fetchers: list[Source]) -> bool:
        """Whether another uncoded segment from nearby would only take more memory.

        A super-seeder waits while neighbours have much to give, since they hold it in memory only briefly.
        """
        table = self._table
        if sum(one.mode is Mode.UNCODED for one in table.partials) >= _NEAR_OPEN:
            return True
        offered = bits.union(one.have for one in fetchers if one.is_near and not one.strikes)
        return (
            source.allowed is not None
            and self.modes.is_busy
            and (table.missing & offered).bit_count() > _NEAR_OPEN
        )

    def _rarest(self, choices: int, others: list[Source]) -> int:
        once = twice = begun = 0
        for other in others:
            once, twice = once | other.have, twice | once & other.have
            begun |= bits.of(other.offers)
        rarest = choices & ~once & ~begun or choices & ~once or choices & ~twice or choices
        return bits.lowest(bits.some(rarest, 1, self._random))
