"""A token bucket that lets packets out in short batches."""

# Four calls with segmentation offload. A batch this long still fits a core's own cache.
LONGEST_BATCH = 208
BATCH_TIME = 0.002  # long enough to spread the cost of a call, short enough for a shallow queue
_LATENESS = 0.003  # a timer that fires this late costs no throughput


class Pacer:
    """`lateness` is how many seconds of unused rate may be made up for."""

    __slots__ = ("_at", "_lateness", "_rate", "_tokens", "batch")

    def __init__(self, now: float, rate: float, lateness: float = _LATENESS) -> None:
        self._at, self._rate, self._lateness = now, rate, lateness
        self._tokens = self.batch = 2.0

    def allowance(self, now: float, rate: float, batch_time: float = BATCH_TIME) -> int:
        """How many packets may leave now, at `rate` packets a second. 0 until a whole batch may."""
        batch = rate * batch_time
        batch = 2.0 if batch < 2 else LONGEST_BATCH if batch > LONGEST_BATCH else batch
        tokens, most = (
            self._tokens + (now - self._at) * rate,
            rate * (self._lateness + 1.5 * batch_time) + 3,
        )
        if tokens > most:
            tokens = most
        self._at, self._rate, self._tokens, self.batch = now, rate, tokens, batch
        tokens += 1e-6
        return 0 if tokens < batch else LONGEST_BATCH if tokens > LONGEST_BATCH else int(tokens)

    def spend(self, count: int) -> None:
        self._tokens -= count

    @property
    def ready_at(self) -> float:
        return self._at + max((self.batch - self._tokens) / self._rate, 1e-6)
