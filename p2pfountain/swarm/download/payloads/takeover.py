"""Taking a segment away from the source of its payload, or of its keys, for one that is idle.

The scheduler moves requests only between sources of the same blocks. A source that cannot make a payload can
still be the quicker way to its segment, so here the payload is given up, with whatever has come of it.
"""

import math
from collections.abc import Collection

from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.swarm.download.partial import Partial, State
from p2pfountain.swarm.download.payloads.attempt import ASKING, Attempt, Stage
from p2pfountain.swarm.download.payloads.negotiator import Negotiator
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.inventory import Inventory

_SILENCE = 1.0  # seconds, beyond four round trips, after which a request goes to another source
_REST = 10.0  # seconds for which the first is then asked only for plain segments
# Seconds, beyond six round trips, between looks at a payload's pace; and how many more such it may need.
_LOOK, _CRAWL = 1.5, 20
_MARGIN = 0.5  # seconds that a change of form must gain, beyond halving the time
_USUAL_RATE = 10_000  # blocks a second, about 100 Mbit/s: that of a source that has sent nothing yet


class Takeover:
    """`sources` is the scheduler's own collection."""

    def __init__(
        self, inventory: Inventory, table: SegmentTable, sources: Collection[Source], negotiator: Negotiator
    ) -> None:
        self._inventory, self._table, self._sources, self._negotiator = inventory, table, sources, negotiator

    def review(self, now: float, loop_lag: float, is_throttled: bool) -> None:
        """Rates under a download limit say nothing of the sources, nor do short waits under `loop_lag`."""
        states = self._negotiator.states
        idle = [
            one for one in self._sources if one.answering and not (one.outstanding or states[one].is_spared)
        ]
        for attempt in list(self._negotiator.attempts.values()) if idle else ():
            holders = [one for one in idle if one.has(attempt.segment) and one.trust.believes(False)]
            partial = self._table.get(attempt.segment)
            if attempt.stage in ASKING:
                self._review_request(now, attempt, holders, loop_lag)
            elif attempt.stage is not Stage.READY or (partial and partial.state is not State.RECEIVING):
                continue
            elif attempt.description and holders:
                senders = self._negotiator.senders_of(attempt)
                others = [one for one in holders if one not in senders]
                is_outrun = not is_throttled and self._is_outrun(
                    now, attempt, partial, senders, others, loop_lag
                )
                if is_outrun or (self._crawls(now, attempt, partial, is_throttled) and others):
                    self._give_up(now, attempt, partial, senders)
                    return  # The idle source has this one to do.

    def _review_request(self, now: float, attempt: Attempt, holders: list[Source], loop_lag: float) -> None:
        source = attempt.source
        assert source
        state = self._negotiator.states[source]
        is_late = now > max(attempt.since, state.heard_at) + _SILENCE * loop_lag + 4 * source.rtt
        if is_late and any(one is not source for one in holders):
            state.rests_until = now + _REST
            self._negotiator.forget(attempt.segment)

    def _is_outrun(
        self,
        now: float,
        attempt: Attempt,
        partial: Partial | None,
        senders: list[Source],
        others: list[Source],
        loop_lag: float,
    ) -> bool:
        """Whether one of the `others` cannot make the payload, and would bring the segment far sooner."""
        unable = [one for one in others if not self._may_join(now, one, attempt)]
        if not unable:
            return False
        blocks = self._inventory.message_blocks(attempt.segment)
        plain = min(blocks / (one.rate or _USUAL_RATE) + 2 * one.rtt for one in unable)
        return self._seconds_left(now, attempt, partial, senders) > 2 * plain + _MARGIN * loop_lag

    def _may_join(self, now: float, source: Source, attempt: Attempt) -> bool:
        is_able = self._negotiator.may_ask(now, source) and source not in attempt.unable
        return is_able and source.has(attempt.segment)

    def _seconds_left(
        self, now: float, attempt: Attempt, partial: Partial | None, senders: list[Source]
    ) -> float:
        """0 if that cannot be told yet."""
        assert attempt.description
        if not senders:
            may_come = (
                self._may_join(now, one, attempt) or (partial and partial.is_offered_by(one))
                for one in self._sources
            )
            return 0.0 if now < attempt.since + _MARGIN or any(may_come) else math.inf
        if not (rate := sum(one.rate for one in senders)):
            return 0.0
        if partial:
            return (partial.goal - partial.rows.count) / rate
        return attempt.description.length / BLOCK_SIZE / rate + min(one.wait(now) for one in senders)

    def _crawls(self, now: float, attempt: Attempt, partial: Partial | None, is_throttled: bool) -> bool:
        """Whether it has hardly moved since the last look, whoever was to send it."""
        rtt = max((source.rtt for source in partial.requests), default=0.0) if partial else 0.0
        if now < attempt.since + _LOOK * (1 if partial else 3) + 6 * rtt:
            return False
        rows, goal = (partial.rows.count, partial.goal) if partial else (0, 0)
        gained, attempt.since, attempt.rows = rows - attempt.rows, now, rows
        if gained <= 0:
            attempt.joined &= attempt.unable  # A source may have let the payload go, and can be asked again.
        return gained <= 0 or (not is_throttled and _CRAWL * gained < goal - rows)

    def _give_up(self, now: float, attempt: Attempt, partial: Partial | None, senders: list[Source]) -> None:
        for source in senders:
            self._negotiator.states[source].rests_until = now + _REST
        if partial:
            partial.withdraw_all()
            self._table.close(partial, State.MISSING)
        # With no sender to rest, the same offer could be taken up again.
        (self._negotiator.forget if senders else self._negotiator.fail)(attempt.segment)
