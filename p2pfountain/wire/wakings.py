"""How often the interpreter and the engine wake. Each waking costs as much as dozens of packets."""

import math

# Seconds between the interpreter's wakings, while it has only to take notes: a round trip, within the first
# two. Under loop lag it may reach the third.
_GAP, _FAR_GAP, _LONGEST_GAP = 0.02, 0.05, 0.1
_HORIZON = 2.5  # gaps for which the engine is given blocks, so that a late waking leaves it some
# When there is something to answer, the gap grows by the first for each session, up to the second. Under
# loop lag it may reach the third. It is also never more than a quarter of a round trip.
_GAP_A_SESSION, _LONGEST_PROMPT_GAP, _LONGEST_LAGGING_GAP = 0.0015, 0.012, 0.04
_LAGGING_GAP = 0.008  # however short the round trip, for each unit of lag: it would wait that long anyway
_LEAST_COALESCING = 0.006  # for which a quiet socket is left alone while blocks move
_USUAL_LATENESS = 0.0015  # of a timer on an idle machine
_MOST_LOOP_LAG, _MOST_TIMER_LAG = 8.0, 4.0
FEW_SESSIONS = 3  # with more, the queues are ours, and the gaps follow the round trip with them included


class Wakings:
    def __init__(self) -> None:
        self.lazy_gap, self.prompt_gap, self.coalescing_delay = _GAP, 0.0, 0.0
        self.timer_gap = _GAP  # from one waking to the next that a session's timer may call for
        self.batch_time = 0.0  # at the least
        # How late work gets done, as a multiple of the usual. Above 1, work is done in larger, fewer steps.
        self.loop_lag = 1.0
        self._lateness, self._has_many = 0.0, False

    @property
    def driver_delay(self) -> float:
        """The coalescing delay for a driver that has no pump, and so depends on the event loop's timers.

        Where those are coarse, as on Windows, it is the arriving acknowledgements that pace a sender.
        """
        return self.coalescing_delay if self._has_many or self._lateness < 2 * _USUAL_LATENESS else 0.0

    @property
    def horizon(self) -> float:
        return _HORIZON * self.lazy_gap

    def on_late(self, timer: float, processor: float = 0.0) -> None:
        """A waking cost the driver these seconds in waiting. Timers count for less, as they may be coarse."""
        seconds = min(max(timer, 0.0), _MOST_TIMER_LAG * _USUAL_LATENESS) + max(processor, 0.0)
        self._lateness += (min(seconds, 20 * _USUAL_LATENESS) - self._lateness) / 8
        self.loop_lag = min(max(self._lateness / _USUAL_LATENESS, 1.0), _MOST_LOOP_LAG)

    def adapt(self, sessions: int, rtt: float, blocks_move: bool) -> None:
        """`rtt` is the shortest round trip of the sessions that have just had something to do."""
        if rtt == math.inf:
            return
        self._has_many = sessions > FEW_SESSIONS
        lag = self.loop_lag if self._has_many else 1.0
        gap = min(_GAP_A_SESSION * sessions, _LONGEST_PROMPT_GAP)
        self.timer_gap = min(_GAP * lag, _LONGEST_GAP)
        self.lazy_gap = max(self.timer_gap, min(rtt, _FAR_GAP))
        self.batch_time = min(min(gap, rtt / 4) * lag, _LONGEST_LAGGING_GAP)
        self.prompt_gap = max(self.batch_time, _LAGGING_GAP * (lag - 1))
        self.coalescing_delay = min(max(gap, _LEAST_COALESCING if blocks_move else 0.0), rtt / 4)
