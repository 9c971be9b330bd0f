"""Which packet numbers have arrived: the replay window, and the acknowledgements drawn from it."""

import math
from collections import deque

import msgpack

from p2pfountain.kernels.engine.interface import RECEIVE_WINDOW

# Each acknowledgement repeats what the last ones said, so that losing a few in a row costs nothing.
_REPEATS = 48
_LOSSY, _HASTE = 512, 4  # for this many packets after a gap, acknowledge this many times as often


class ReceiveWindow:
    """The packet numbers of one session that have arrived.

    Only authenticated packets may be passed in, or a forger could move the window.
    """

    def __init__(self) -> None:
        self._base = 0
        self._seen = 0  # bit i stands for packet number _base + i
        self.top = 0  # one more than the highest number seen
        self._news = 0  # the lowest number seen since the last acknowledgement
        self._marks: deque[int] = deque(maxlen=_REPEATS)
        self._waiting = self._lossy_until = 0
        self._arrived = 0.0
        self.ack_at = math.inf

    @property
    def lossy(self) -> bool:
        return self.top < self._lossy_until

    def admit(self, number: int, count: int) -> bool:
        """Record `count` numbers from `number` on, unless any of them is a replay."""
        end = number + count
        if number + RECEIVE_WINDOW < self.top:
            return False
        if end - self._base > 2 * RECEIVE_WINDOW:
            self._seen >>= min(end - RECEIVE_WINDOW - self._base, 2 * RECEIVE_WINDOW)
            self._base = end - RECEIVE_WINDOW
        bits = ((1 << count) - 1) << (number - self._base)
        if self._seen & bits:
            return False
        self._seen |= bits
        if number > self.top + 1:  # one number alone may have been skipped on purpose
            self._lossy_until = number + _LOSSY
        self.top, self._news = max(self.top, end), min(self._news, number)
        return True

    def owe(self, now: float, count: int, delay: float, ack_every: int) -> None:
        """Note packets that want an acknowledgement within `delay`."""
        haste = _HASTE if self.lossy else 1
        self._waiting += count * haste
        self._arrived = now
        # A young session is acknowledged often, because its sender's window is still small.
        delay = 0.0 if self._waiting >= min(ack_every, 8 + self.top // 16) else delay / haste
        self.ack_at = min(self.ack_at, now + delay)

    def acknowledgement(self, now: float) -> list[int | bytes]:
        """The first number, the bitmap from there on, and the microseconds since the last arrival."""
        self._marks.append(self._news)
        first = max(min(self._marks), self.top - RECEIVE_WINDOW)
        self._news, self._waiting, self.ack_at = self.top, 0, math.inf
        bitmap = (self._seen >> (first - self._base)).to_bytes((self.top - first + 7) // 8, "little")
        return [first, bitmap, int(min(max(now - self._arrived, 0.0) * 1e6, 4e9))]


def read_acknowledgement(body: bytes) -> tuple[int, bool]:
    """One more than the highest number that a control packet acknowledges, and whether it does no more."""
    try:
        fields = msgpack.unpackb(body, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        return 0, False
    match fields:
        case {"n": int(), "a": [int(first), bytes(bitmap), int()]}:
            length = int.from_bytes(bitmap, "little").bit_length()
            return first + length if length else 0, len(fields) == 2
        case {"n": int()}:
            return 0, len(fields) == 1
    return 0, False
