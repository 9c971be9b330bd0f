"""Choosing the one source of a segment that must come from one alone.

A change of source throws the segment's rows away. So a source keeps its turn while it is about to finish, or
no other has shown that it is much faster. Otherwise the holders take turns, and one that loses its turn has
twice as long the next time: an honest holder gets enough time in the end, however slow it is. A newcomer
joins the end of the queue, so a new key is no help.
"""

import math
from dataclasses import dataclass, field

from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.source import Source

_FIRST_TURN, _ROUNDS_TO_SPEED_UP = 1.0, 8  # seconds, and round trips on top of those
_SOON = 5.0  # seconds to the end of the segment, which are not worth a change
_CRAWL = 16  # blocks a second; below this, even a holder that was slower gets another try


@dataclass(slots=True)
class _Record:
    """What one holder has shown."""

    turn: float  # seconds
    rate: float = math.inf  # rows a second in its last turn, if it has had one


@dataclass(slots=True)
class _Turns:
    queue: dict[Source, _Record] = field(default_factory=dict)  # the next one first
    began_at: float = 0.0
    rows: int = 0  # at that time


class SingleSources:
    """Sets `sole` on the segments whose mode is SINGLE_SOURCE."""

    def __init__(self, table: SegmentTable) -> None:
        self._table = table
        self._turns: dict[Partial, _Turns] = {}

    def assign(self, now: float, sources: list[Source]) -> None:
        self._turns = {
            partial: self._turns.get(partial) or _Turns()
            for partial in self._table.partials
            if partial.mode is Mode.SINGLE_SOURCE
        }
        for partial, turns in self._turns.items():
            if partial.state is State.RECEIVING:
                turns.queue = {source: record for source, record in turns.queue.items() if source in sources}
                for source in sorted(sources, key=lambda one: (one.trust.suspect, one.strikes, -one.rate)):
                    turns.queue.setdefault(source, _Record(_FIRST_TURN + _ROUNDS_TO_SPEED_UP * source.rtt))
                self._review(now, partial, turns)

    def _review(self, now: float, partial: Partial, turns: _Turns) -> None:
        sole, queue, rows = partial.sole, turns.queue, partial.rows.count
        others = [source for source in queue if source is not sole and _is_fit(now, source, partial)]
        if sole and (record := queue.get(sole)):
            if not _is_fit(now, sole, partial):
                record.rate = 0.0
            elif now < turns.began_at + record.turn:
                return
            else:
                record.rate = rate = max(rows - turns.rows, 0) / (now - turns.began_at)
                turns.began_at, turns.rows = now, rows
                if partial.goal - rows <= rate * _SOON:
                    return
                others = [source for source in others if rate < _CRAWL or queue[source].rate > 2 * rate]
                record.turn *= 2 if others else 1
        if others:
            partial.withdraw_all()
            if sole and sole in queue:
                queue[sole] = queue.pop(sole)
            partial.sole, turns.began_at, turns.rows = others[0], now, 0
            if rows:
                self._table.restart(partial, Mode.SINGLE_SOURCE)


def _is_fit(now: float, source: Source, partial: Partial) -> bool:
    """A super-seeder keeps its turn between allowances. A source that has just failed to deliver does not."""
    able = partial.is_held_by(source) if source is partial.sole else partial.is_encodable_by(source)
    return able and not source.trust.banned and now >= source.rest_until
