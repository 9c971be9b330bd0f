"""One window over all the sessions of an endpoint, because they share its link.

Each session's controller sees only its own packets. Dozens of them would together keep the link's queue
overflowing, take that loss for random, and split the link unevenly. Under one window they take turns.
"""

import math
from collections import deque

from p2pfountain.kernels.engine.interface import BATCH_TIME

_LEAST_WINDOW, _SPARE = 96, 16
_LEAST_REACH = 0.008  # seconds; a smaller window would stand still while acknowledgements are held back
_FEW = 2  # this many sessions do well enough by themselves
_SHORTEST_PERIOD = 0.05
# The window over what the link holds, period by period. The low one lets the queue empty, so that the
# sessions go on seeing their true round trips.
_GAINS = (1.7, *[1.4] * 13, 0.8, 0.8)
# After a period with this much loss the queue may be short, so for a cycle it gets only this part.
_OVERFLOW, _CARE = 0.02, 0.35
_MEMORY = 18  # periods
_LONGEST_BATCH_TIME = 0.024
# After this many seconds with no loss the queue is not shallow, and batches may be this long.
_LOSSLESS, _LOSSLESS_BATCH_TIME = 1.0, 0.005
_SHORTEST_TURN, _LONGEST_TURN = 8, 104


class Uplink:
    """Sizes the shared window from what all the sessions delivered in recent periods. The engine keeps it."""

    def __init__(self, now: float, clock_offset: float) -> None:
        self.clock_offset = clock_offset
        self.batch_time = BATCH_TIME
        self.coalescing_delay = 0.0  # how long the socket is left alone
        self._window, self.turn = _LEAST_WINDOW, _LEAST_WINDOW // 8
        self._senders: set[object] = set()  # of this period
        self._queued: set[object] = set()  # those with blocks in the engine
        self._shared = False
        self._phase = self._careful = 0
        self._began, self._period = now, _SHORTEST_PERIOD
        self._delivered = self._delay = 0.0  # the packets of this period, and the sum of their reaches
        self.lost = 0  # packets of this period, for the sessions to add to
        self._lost_at = math.inf
        self._pipes: deque[float] = deque(maxlen=_MEMORY)

    @property
    def window(self) -> int:
        """0 while there is no need for one."""
        return self._window if self._shared else 0

    def on_sent(self, sender: object) -> None:
        self._senders.add(sender)
        self._shared |= len(self._senders) > _FEW

    def note_queue(self, sender: object, has_blocks: bool) -> None:
        """Those that wait count as senders too, or a crowd of them would all start at once."""
        if has_blocks:
            self._queued.add(sender)
            self.on_sent(sender)
        else:
            self._queued.discard(sender)

    def forget(self, sender: object) -> None:
        self._queued.discard(sender)
        self._senders.discard(sender)

    def on_delivery(self, count: float, reach: float) -> None:
        self._delivered += count
        self._delay += count * max(reach, _LEAST_REACH)

    def review(self, now: float, loop_lag: float) -> None:
        """Under `loop_lag`, sessions that share the window send in fewer and longer batches."""
        if now < self._began + self._period or not self._delivered:
            return
        pipe = self._delay / (now - self._began)
        growing = pipe > 1.2 * max(self._pipes, default=0.0)
        self._phase = 0 if growing else (self._phase + 1) % len(_GAINS)
        self._pipes.append(pipe)
        self._careful = len(_GAINS) if self.lost > _OVERFLOW * self._delivered else self._careful - 1
        gain = _GAINS[self._phase]
        if self._careful > 0 and gain > 1 and not growing:
            gain = 1 + (gain - 1) * _CARE
        self._window = max(int(gain * max(self._pipes)) + _SPARE, _LEAST_WINDOW)
        self.turn = min(max(self._window // 12, _SHORTEST_TURN), _LONGEST_TURN)
        self._shared = len(self._senders) > _FEW
        # A session with a fraction of the link would otherwise send uselessly short batches.
        self.batch_time = min(BATCH_TIME * max(len(self._senders), 1) ** 1.5, _LONGEST_BATCH_TIME)
        self.batch_time *= max(loop_lag / 2, 1) if self._shared else 1
        self._lost_at = now if self.lost else min(self._lost_at, now)
        if now > self._lost_at + _LOSSLESS:
            self.batch_time = max(self.batch_time, _LOSSLESS_BATCH_TIME)
        self._began, self._period = now, max(self._delay / self._delivered, _SHORTEST_PERIOD)
        self._delivered = self._delay = 0.0
        self.lost = 0
        self._senders = set(self._queued)
