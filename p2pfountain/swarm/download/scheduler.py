"""When each source is asked for blocks, and when its requests are taken away.

Every block that a segment lacks is requested of exactly one source, so almost nothing arrives that is not
needed. `poll` is the only place that makes requests. Events merely bring it forward, and every review asks
every source, so a forgotten event can cost one review's wait and no more.

No source can hold a request for long without delivering new blocks. One that is silent, declines, takes back
an offer or repeats itself gets a strike, and rests while the others are asked. One that is merely slow loses
its requests to a faster source that has nothing else to do, or its turn as a single source.
"""

import math
from random import Random

from p2pfountain.swarm.download.mode_choice import ModeChoice
from p2pfountain.swarm.download.partial import Mode, Partial, Receipt, Request, State
from p2pfountain.swarm.download.payloads.forms import Forms
from p2pfountain.swarm.download.payloads.negotiator import Negotiator
from p2pfountain.swarm.download.picker import Picker
from p2pfountain.swarm.download.priority import Priority
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.single_source import SingleSources
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.download.throttle import Throttle
from p2pfountain.swarm.inventory import Inventory

_QUICKEST_REVIEW, _SLOWEST_REVIEW = 0.02, 0.1  # seconds; between these, once in the shortest round trip
_TAKEOVER_MARGIN = 0.02  # seconds; smaller gains are within the noise of scheduling
_LONG_WAIT = 1.0  # seconds; a gain so large that even a source with strikes gets another chance
_LAGGING_WAIT = 3.0
_FAIR_START = 0.1  # seconds, beyond four round trips, before a source that has shown nothing may take over


class Scheduler:
    """The sources of one fetch, and their requests."""

    def __init__(
        self,
        inventory: Inventory,
        table: SegmentTable,
        negotiator: Negotiator,
        throttle: Throttle,
        random: Random,
    ) -> None:
        self._table, self._throttle = table, throttle
        self.sources: dict[Source, None] = {}
        modes = ModeChoice()
        self.forms = Forms(inventory, table, self.sources, modes, negotiator)
        self.picker = Picker(table, self.sources, modes, self.forms, throttle, random)
        self._single_sources = SingleSources(table)
        self.review_at = -math.inf
        self._due: dict[Source, None] = {}  # to be asked before the next review
        self._idle: set[Source] = set()  # had room to spare when last asked, so their blocks need no top-up

    def add(self, source: Source) -> None:
        self.sources[source] = None
        self.forms.add(source)
        self.consider(source)

    def remove(self, source: Source) -> None:
        for partial in self._table.partials:
            partial.forget(source)
        self.sources.pop(source, None)
        self.forms.remove(source)
        self._due.pop(source, None)
        self._idle.discard(source)
        self.review_soon()

    def consider(self, source: Source) -> None:
        """`source` may have something new to give."""
        self._due[source] = None

    def review_soon(self) -> None:
        """Any source may have something new to do."""
        self.review_at = -math.inf

    def on_blocks(self, now: float, source: Source, receipt: Receipt) -> None:
        if receipt.asked and receipt.new:
            source.on_new_blocks(now, receipt.new)
            self.picker.modes.new_blocks += receipt.new
        if receipt.wasted:
            self._strike(now, source)
        elif source not in self._idle and source.room:
            self._due[source] = None

    def on_decline(self, now: float, source: Source, partial: Partial | None, count: int) -> None:
        """`source` will not honour that much of its credit."""
        request = partial.requests.get(source) if partial else None
        if partial and request and partial.settle_credit(source, min(count, max(request.credit, 0))):
            self._strike(now, source)

    def on_drop(self, now: float, source: Source, partial: Partial | None) -> None:
        """`source` no longer holds the blocks that it offered of a segment."""
        if partial and partial.forget_names(source):
            self._strike(now, source)

    def on_lack(self, now: float, source: Source, partial: Partial | None) -> None:
        """`source` no longer has a segment, or its payload."""
        if partial and partial.forget(source):
            self._strike(now, source)

    def withdraw(self, source: Source) -> None:
        """Cancel everything that `source` has been asked for."""
        for partial in self._table.partials:
            partial.withdraw(source)
        self.review_soon()

    def _strike(self, now: float, source: Source) -> None:
        source.strike(now)
        self.review_soon()  # so that the others are asked before its rest is over

    def deadline(self) -> float:
        return -math.inf if self._due else self.review_at

    def poll(self, now: float, loop_lag: float) -> None:
        """Make the requests that are due. Reviews are `loop_lag` times as far apart as usual."""
        due, self._due = self._due, {}
        if now < self.review_at:
            for source in due:
                self._top_up(now, source)
            return
        sources = sorted(self.sources, key=lambda source: -source.rate)
        self.picker.modes.review(now, loop_lag)
        self.forms.review(now, loop_lag, bool(self._throttle.limit))
        self._review(now, sources)
        rtt = min((source.rtt for source in sources), default=_SLOWEST_REVIEW)
        self.review_at = now + min(max(rtt, _QUICKEST_REVIEW) * loop_lag, _SLOWEST_REVIEW)

    def _review(self, now: float, sources: list[Source]) -> None:
        for source in sources if len(sources) > 1 else ():
            if source.is_silent(now):
                self.withdraw(source)
                source.strike(now)
        for partial in self._table.partials:
            if partial.state is State.RECEIVING and self._is_forsaken(partial):
                partial.withdraw_all()
                self._table.close(partial, State.MISSING)
        self.picker.forget_closed()
        self._single_sources.assign(now, sources)
        late = [source for source in sources if source.outstanding and source.wait(now) > _TAKEOVER_MARGIN]
        for source in sources:
            self._top_up(now, source)
        for source in sources if late else ():
            if source in self._idle:
                self._take_over(now, source, late)

    def _top_up(self, now: float, source: Source) -> None:
        room, before = self._throttle.room(now, source.room), source.outstanding
        if room > 0 and now >= source.rest_until and self.picker.ask(now, source, room) > 0:
            self._idle.add(source)
        else:
            self._idle.discard(source)
        self._throttle.spend(source.outstanding - before)

    def _is_forsaken(self, partial: Partial) -> bool:
        """Whether to close an open segment. A peer that only makes claims could keep it open for ever."""
        index = partial.index
        if self._table.priorities.of(index) is Priority.NONE:
            return True
        if partial.mode is Mode.SINGLE_SOURCE or (partial.rows.count and partial.mode is Mode.CODED):
            return False
        if any(request.blocks for request in partial.requests.values()):
            return False
        if partial.rows.count:  # Uncoded rows add nothing to what other fetchers offer.
            return not any(source.answering and partial.is_held_by(source) for source in self.sources)
        return not any(
            not source.strikes and (partial.is_offered_by(source) or partial.is_encodable_by(source))
            for source in self.sources
        )

    def _take_over(self, now: float, source: Source, late: list[Source]) -> None:
        """Move to an idle `source` the requests that it would meet in under half the time."""
        proven = source.rate > 0 and not source.strikes
        # Where processors are short, rates say who had them last, and a takeover only adds work.
        least = _LAGGING_WAIT if self.picker.modes.is_lagging else _LONG_WAIT if source.strikes else 0
        for slow in late:
            gain = slow.wait(now) - 2 * (source.rtt + slow.rtt) - _TAKEOVER_MARGIN
            if slow is source or gain <= least:
                continue
            # Otherwise peers that deliver nothing could take turns at interrupting one that would.
            begun_by = now if proven else now - _FAIR_START - 4 * slow.rtt
            for partial in self._table.partials:
                request = partial.requests.get(slow)
                if not request or not request.blocks or request.since > begun_by or not source.room:
                    continue
                if gain > 2 * source.wait(now, request.blocks) and _could_meet(source, partial, request):
                    partial.withdraw(slow)
                    slow.strike(now)
                    self._top_up(now, source)


def _could_meet(source: Source, partial: Partial, request: Request) -> bool:
    """Whether `source` could deliver at least half of another source's request."""
    index = partial.index
    if partial.state is not State.RECEIVING:
        return False
    if source.has(index):
        return partial.is_encodable_by(source) and partial.accepts(source, False)
    if not partial.is_offered_by(source) or not partial.accepts(source, True):
        return False
    useful = sum(
        (partial.unclaimed(stream, held) | held & request.names.get(stream, 0)).bit_count()
        for stream, held in source.offers[index].items()
    )
    return 2 * useful >= request.blocks
