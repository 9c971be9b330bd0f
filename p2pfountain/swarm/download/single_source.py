"""Choosing the one source of a segment that must come from one alone.

The holders take turns, in rounds. Each round's turns are twice as long as the last's, so an honest holder
gets enough time in the end, however slow it is. A newcomer waits for the next round: a new key is no help.
"""

import math
from dataclasses import dataclass, field

from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.source import Source

_SHORTEST_TURN, _LONGEST_TURN = 1.0, 10.0  # seconds, in the first round
_MOST_DOUBLINGS = 16


@dataclass(slots=True)
class _Round:
    number: int = -1
    waiting: list[Source] = field(default_factory=list)
    turn_ends_at: float = -math.inf


class SingleSources:
    """Sets `sole` on the segments whose mode is SINGLE_SOURCE."""

    def __init__(self, table: SegmentTable) -> None:
        self._table = table
        self._rounds: dict[Partial, _Round] = {}

    def assign(self, now: float, sources: list[Source]) -> None:
        self._rounds = {
            partial: self._rounds.get(partial) or _Round()
            for partial in self._table.partials
            if partial.mode is Mode.SINGLE_SOURCE
        }
        for partial, current in self._rounds.items():
            if partial.state is State.RECEIVING:
                holders = [source for source in sources if _is_fit(now, source, partial)]
                if holders and (partial.sole not in holders or now >= current.turn_ends_at):
                    self._next_turn(now, partial, current, holders)

    def _next_turn(self, now: float, partial: Partial, current: _Round, holders: list[Source]) -> None:
        current.waiting = [source for source in current.waiting if source in holders]
        if not current.waiting:
            current.number = min(current.number + 1, _MOST_DOUBLINGS)
            current.waiting = sorted(holders, key=lambda one: (one.trust.suspect, one.strikes, -one.rate))
        source, best_rate = current.waiting.pop(0), max(holder.rate for holder in holders)
        turn = (
            min(_SHORTEST_TURN + 2 * partial.goal / best_rate, _LONGEST_TURN) if best_rate else _LONGEST_TURN
        )
        current.turn_ends_at = now + math.ldexp(turn, current.number)
        if source is not partial.sole:
            partial.withdraw_all()
            partial.sole = source
            if partial.rows.count:
                self._table.restart(partial, Mode.SINGLE_SOURCE)


def _is_fit(now: float, source: Source, partial: Partial) -> bool:
    """A super-seeder keeps its turn between allowances. A source that has just failed to deliver does not."""
    able = source.has(partial.index) if source is partial.sole else source.can_encode(partial.index)
    return able and not source.trust.banned and now >= source.rest_until
