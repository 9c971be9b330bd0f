"""One window over all the sessions of an endpoint, because they share its link.

Each session's controller sees only its own packets. Dozens of them would together keep the link's queue
overflowing, take that loss for random, and split the link unevenly. Under one window they take turns.

Peers that are slow to acknowledge can keep the window full. So each group of sessions, which is those under
one key, may send while it has less than an equal part of the window in flight, or nothing.
"""

from collections import Counter, deque

from p2pfountain.wire.recovery.pacer import BATCH_TIME, LONGEST_BATCH

_LEAST_WINDOW, _SPARE = 96, 16
_FEW = 2  # this many sessions do well enough by themselves
_SHORTEST_PERIOD = 0.05
# The window over what the link holds, period by period. The low one lets the queue empty, so that the
# sessions go on seeing their true round trips.
_GAINS = (1.7, *[1.4] * 13, 0.8, 0.8)
_MEMORY = 18  # periods
_LONGEST_BATCH_TIME = 0.024
_SHORTEST_TURN, _LONGEST_TURN = 8, 104


class Uplink:
    """The shared window, which is sized from what all the sessions delivered in recent periods."""

    def __init__(self, now: float, clock_offset: float) -> None:
        self.clock_offset = clock_offset
        self._blocks = 0  # in flight, in the sessions that are answering
        self._groups: Counter[object] = Counter()  # the same, for each group that has any
        self.batch_time = BATCH_TIME
        self.coalescing_delay = 0.0  # how long the driver leaves the socket alone
        self._window, self._turn = _LEAST_WINDOW, _LEAST_WINDOW // 8
        self._senders: set[object] = set()
        self._shared = False
        self._phase = 0
        self._began, self._period = now, _SHORTEST_PERIOD
        self._delivered = self._delay = 0.0  # the packets of this period, and the sum of their reaches
        self._pipes: deque[float] = deque(maxlen=_MEMORY)

    def count(self, group: object, change: int) -> None:
        """Note a change in what `group` has in flight."""
        self._blocks += change
        self._groups[group] += change
        if not self._groups[group]:
            del self._groups[group]

    def on_sent(self, sender: object) -> None:
        self._senders.add(sender)
        self._shared |= len(self._senders) > _FEW

    def forget(self, sender: object) -> None:
        self._senders.discard(sender)

    def on_delivery(self, count: float, reach: float) -> None:
        self._delivered += count
        self._delay += count * reach

    def room(self, now: float) -> int:
        """How many packets the next turn may send. Returns 0 until a whole turn may be sent."""
        if now >= self._began + self._period and self._delivered:
            self._review(now)
        if not self._shared:
            return LONGEST_BATCH
        return self._turn if self._window - self._blocks >= self._turn else 0

    def reserve(self, group: object) -> int:
        """How many packets `group` may send although the window is full."""
        others = len(self._groups) - (group in self._groups)
        part = max(self._window // (others + 1), self._turn) if others else 0
        return self._turn if self._groups[group] + self._turn <= part else 0

    def _review(self, now: float) -> None:
        pipe = self._delay / (now - self._began)
        growing = pipe > 1.2 * max(self._pipes, default=0.0)
        self._phase = 0 if growing else (self._phase + 1) % len(_GAINS)
        self._pipes.append(pipe)
        self._window = max(int(_GAINS[self._phase] * max(self._pipes)) + _SPARE, _LEAST_WINDOW)
        self._turn = min(max(self._window // 12, _SHORTEST_TURN), _LONGEST_TURN)
        self._shared = len(self._senders) > _FEW
        # A session with a fraction of the link would otherwise send uselessly short batches.
        self.batch_time = min(BATCH_TIME * max(len(self._senders), 1) ** 1.5, _LONGEST_BATCH_TIME)
        self.batch_time = max(self.batch_time, self.coalescing_delay)
        self._began, self._period = now, max(self._delay / self._delivered, _SHORTEST_PERIOD)
        self._delivered = self._delay = 0.0
        self._senders.clear()
