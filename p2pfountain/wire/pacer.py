"""A token bucket that lets packets out in short trains."""

# 52 packets of 1,232 bytes are the most that one call may send with segmentation offload.
LONGEST_TRAIN = 52
_TRAIN_TIME = 0.002  # long enough to spread the cost of a call, short enough for a shallow queue
_LATENESS = 0.003  # a timer that fires this late costs no throughput


class Pacer:
    __slots__ = ("_at", "_lateness", "_rate", "_tokens", "train")

    def __init__(self, now: float, rate: float, lateness: float = _LATENESS) -> None:
        self._at, self._rate, self._lateness = now, rate, lateness
        self._tokens = self.train = 2.0

    def allowance(self, now: float, rate: float) -> int:
        """How many packets may leave now, at `rate` packets a second. None until a train's worth may."""
        self._rate = rate
        self.train = train = min(max(rate * _TRAIN_TIME, 2.0), LONGEST_TRAIN)
        self._tokens = min(self._tokens + (now - self._at) * rate, train + rate * self._lateness + 1)
        self._at = now
        return min(int(self._tokens + 1e-6), LONGEST_TRAIN) if self._tokens + 1e-6 >= train else 0

    def spend(self, count: int) -> None:
        self._tokens -= count

    @property
    def ready_at(self) -> float:
        return self._at + max((self.train - self._tokens) / self._rate, 1e-6)
