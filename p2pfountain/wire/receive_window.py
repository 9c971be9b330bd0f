"""Which packet numbers have arrived: the replay window, and the acknowledgements drawn from it."""

import math
from collections import deque

from p2pfountain.runtime.bits import pack_bits

WINDOW = 4096  # how far back a packet may lie and still be told from a replay
MAX_ACK_DELAY = 0.025
# Each acknowledgement repeats what the last ones said, so that losing a few in a row costs nothing.
_REPEATS = 48
_MOST_UNACKNOWLEDGED = 96
_LOSSY, _HASTE = 512, 4  # for this many packets after a gap, acknowledge this many times as often


class ReceiveWindow:
    """The packet numbers of one session that have arrived.

    Only authenticated packets may be passed in, or a forger could move the window.
    """

    __slots__ = ("_arrived", "_base", "_gap", "_marks", "_news", "_seen", "_waiting", "ack_at", "top")

    def __init__(self) -> None:
        self._base = 0
        self._seen = 0  # bit i stands for packet number _base + i
        self.top = 0  # one more than the highest number seen
        self._news = 0  # the lowest number seen since the last acknowledgement
        self._marks: deque[int] = deque(maxlen=_REPEATS)
        self._waiting = 0
        self._gap = -_LOSSY
        self._arrived = 0.0
        self.ack_at = math.inf

    @property
    def lossy(self) -> bool:
        return self.top < self._gap + _LOSSY

    def admit(self, number: int, count: int) -> bool:
        """Record `count` numbers from `number` on, unless any of them is a replay."""
        end = number + count
        if end - self._base > 2 * WINDOW:
            self._seen >>= min(end - WINDOW - self._base, 2 * WINDOW)
            self._base = end - WINDOW
        if number < self._base:
            return False
        bits = ((1 << count) - 1) << (number - self._base)
        if self._seen & bits:
            return False
        self._seen |= bits
        if number > self.top + 1:  # one number alone may have been skipped on purpose
            self._gap = number
        if end > self.top:
            self.top = end
        if number < self._news:
            self._news = number
        return True

    def owe(self, now: float, count: int, delay: float) -> None:
        """Note packets that want an acknowledgement within `delay`."""
        self._waiting += count
        self._arrived = now
        if self.lossy:
            self._waiting += count * (_HASTE - 1)
            delay /= _HASTE
        # A young session is acknowledged often, because its sender's window is still small.
        if self._waiting >= min(_MOST_UNACKNOWLEDGED, 8 + self.top // 16):
            delay = 0.0
        if now + delay < self.ack_at:
            self.ack_at = now + delay

    def acknowledgement(self, now: float) -> list[int | bytes]:
        """The first number, the bitmap from there on, and the microseconds since the last arrival."""
        self._marks.append(self._news)
        first = max(min(self._marks), self.top - WINDOW, self._base)
        self._news, self._waiting, self.ack_at = self.top, 0, math.inf
        return [
            first,
            pack_bits(self._seen >> (first - self._base)),
            max(0, int((now - self._arrived) * 1e6)),
        ]
