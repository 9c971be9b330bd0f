"""Loss, counted by the stretch of sending that it happened in, and the share of it that is random."""

import math

_MEMORY = 3000  # packets; enough to know a loss of 20% within a percentage point or so
_MOST_RANDOM = 0.6
_TOLERANCE = 0.015  # loss this far above the random loss is taken for congestion


class Epoch:
    """The packets sent at one gain, for about a round trip."""

    __slots__ = (
        "_after_loss",
        "base",
        "began",
        "best_rate",
        "bursts",
        "delivered",
        "gain",
        "last_rate",
        "limited",
        "lost",
        "lowest_rtt",
        "sent",
    )

    def __init__(self, began: float, gain: float, base: float) -> None:
        self.began, self.gain, self.base = began, gain, base  # `base` is the rate that the gain applied to
        self.lowest_rtt = math.inf
        self.sent = self.delivered = self.lost = self.bursts = 0
        self.best_rate = self.last_rate = 0.0
        self.limited = False  # the sender ran out of things to send, so the path may carry more
        self._after_loss = -1

    @property
    def settled(self) -> bool:
        return self.delivered + self.lost == self.sent

    def lose(self, number: int, lost: int) -> None:
        self.lost += lost.bit_count()
        self.bursts += (lost & ~(lost << 1 | (number == self._after_loss))).bit_count()
        self._after_loss = number + lost.bit_length()


class RandomLoss:
    """The loss that remains when the sender is slower than the path, and so is not of its making."""

    def __init__(self) -> None:
        self._sent = self._lost = self._bursts = 0.0
        self.share = 0.0

    def _noise(self, sent: int) -> float:
        """Two standard deviations of the difference between our estimate and a sample of `sent`."""
        burst = (self._lost + 1) / (self._bursts + 1)
        share = (self._lost + 0.5) / (self._sent + 1)
        return 2 * math.sqrt(share * (2 * burst - 1) * (1 / sent + 1 / (self._sent + 1)))

    def exceeded_by(self, epoch: Epoch) -> bool:
        return epoch.lost / epoch.sent > self.share + _TOLERANCE + self._noise(epoch.sent)

    def learn(self, epoch: Epoch) -> None:
        keep = min(1.0, _MEMORY / (self._sent + epoch.sent))
        # Congestion can only add loss, so a clearly lower figure is the truer one.
        if epoch.lost / epoch.sent < self.share - self._noise(epoch.sent):
            keep /= 4
        self._sent = self._sent * keep + epoch.sent
        self._lost = self._lost * keep + epoch.lost
        self._bursts = self._bursts * keep + epoch.bursts
        self.share = min(self._lost / self._sent, _MOST_RANDOM)
