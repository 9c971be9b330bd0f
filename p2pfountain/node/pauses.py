"""Noticing that this process did not run for a while, so that the time is not held against its peers.

While it is frozen (SIGSTOP, a cgroup freezer, a paused virtual machine) the monotonic clock runs on, so a
timer is late. While the machine sleeps that clock stops, so the time of day gains on it. A time of day that
is set forward looks the same, and costs only a probe to each peer.
"""

import time

import trio

from p2pfountain.wire.pause import Pause

_SHORTEST = 1.0  # seconds; anything less may be a busy machine
_RECONNECTING = 3.0  # seconds to call a peer again, once its session is known to be lost


class PauseDetector:
    def __init__(self) -> None:
        self._lead = time.time() - time.monotonic()

    def check(self, late: float) -> Pause | None:
        """The pause since the last call, if there was one. `late` is by how much this call is overdue."""
        before, self._lead = self._lead, time.time() - time.monotonic()
        asleep = self._lead - before
        if late < _SHORTEST and asleep < _SHORTEST:
            return None
        return Pause(late if late >= _SHORTEST else 0.0, asleep if asleep >= _SHORTEST else 0.0)


class AwakeClock:
    """Counts the seconds in which peers could have been heard. It must be read every `interval` seconds.

    It stands still in a pause, and after a long one until the sessions have had time to be replaced.
    """

    def __init__(self, interval: float) -> None:
        self._interval, self._detector = interval, PauseDetector()
        self._read_at = self._stopped_until = trio.current_time()
        self._seconds = 0.0

    def read(self) -> float:
        now = trio.current_time()
        if pause := self._detector.check(now - self._read_at - self._interval):
            recovery = pause.patience + _RECONNECTING if pause.is_long else 0.0
            self._stopped_until = max(self._stopped_until, now + recovery)
        self._seconds += max(now - max(self._read_at, self._stopped_until), 0.0)
        self._read_at = now
        return self._seconds
