"""A token bucket that lets packets out in short trains."""

# Four calls with segmentation offload. A train this long still fits a core's own cache.
LONGEST_TRAIN = 208
TRAIN_TIME = 0.002  # long enough to spread the cost of a call, short enough for a shallow queue
_LATENESS = 0.003  # a timer that fires this late costs no throughput


class Pacer:
    __slots__ = ("_at", "_lateness", "_rate", "_tokens", "train")

    def __init__(self, now: float, rate: float, lateness: float = _LATENESS) -> None:
        self._at, self._rate, self._lateness = now, rate, lateness
        self._tokens = self.train = 2.0

    def allowance(self, now: float, rate: float, train_time: float = TRAIN_TIME) -> int:
        """How many packets may leave now, at `rate` packets a second. None until a train's worth may."""
        train = rate * train_time
        train = 2.0 if train < 2 else LONGEST_TRAIN if train > LONGEST_TRAIN else train
        tokens, most = (
            self._tokens + (now - self._at) * rate,
            rate * (self._lateness + 1.5 * train_time) + 3,
        )
        if tokens > most:
            tokens = most
        self._at, self._rate, self._tokens, self.train = now, rate, tokens, train
        tokens += 1e-6
        return 0 if tokens < train else LONGEST_TRAIN if tokens > LONGEST_TRAIN else int(tokens)

    def spend(self, count: int) -> None:
        self._tokens -= count

    @property
    def ready_at(self) -> float:
        return self._at + max((self.train - self._tokens) / self._rate, 1e-6)
