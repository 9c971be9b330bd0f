"""Telling random loss from congestion, on a path whose queue is too short to show it as delay.

Loss while sending slower than the path delivers is random. If hurrying loses clearly more, the excess is
ours: the rate gets a ceiling where that excess would vanish, which then rises, slowly at first.
"""

import math

from p2pfountain.wire.recovery.epoch import Epoch, Tally

_MEMORY = 3000  # packets, if lost singly; enough to know a loss of 20% within a percentage point or so
_FORGETTING = 0.1  # each epoch, if packets are lost singly
_FIRST_WEIGHT = 60  # start-up may have overrun the path, so what it saw is soon outweighed
_MOST_RANDOM = 0.6
_TOLERANCE = 0.015  # loss this far above the random loss is taken for congestion
_QUEUED_TOLERANCE = 0.035  # behind a standing queue the random loss cannot be seen, and the window limits us
_DEVIATIONS = 2.5
_UNLIKELY = 3.5  # bursts that were expected and did not come: a chance of 3%
_LONG_RUN = 1.75  # batches lost in a row
_MOST_EPOCHS = 30  # of evidence that has decided nothing


class RandomLoss:
    """An estimate of the loss that the path has whatever we send."""

    def __init__(self) -> None:
        self._sent = self._lost = self._bursts = 0.0
        self._clear = 0  # packets since the last epoch with any loss
        self.fraction = 0.0
        self.burst = 1.0  # packets lost in a row, on average

    def noise(self, sent: int) -> float:
        """How far chance may put the loss of `sent` packets from our estimate."""
        fraction = (self._lost + 2 * self.burst) / (self._sent + 4 * self.burst + 32)
        variance = fraction * (1 - fraction) * (2 * self.burst - 1) * (1 / sent + 1 / (self._sent + 32))
        return _DEVIATIONS * math.sqrt(variance)

    def learn(self, epoch: Epoch) -> None:
        keep = min(1 - _FORGETTING / min(self.burst, 3), _MEMORY * self.burst / (self._sent + epoch.sent))
        # Congestion can only add loss, so a clearly lower figure is the truer one.
        if epoch.lost / epoch.sent < self.fraction - self.noise(epoch.sent):
            keep /= 4
        self._clear = 0 if epoch.lost else self._clear + epoch.sent
        if self._clear * self.fraction > _UNLIKELY * self.burst:
            keep = 0.05
        self._sent = self._sent * keep + epoch.sent
        self._lost = self._lost * keep + epoch.lost
        self._bursts = self._bursts * keep + epoch.bursts
        self.fraction = min(self._lost / self._sent, _MOST_RANDOM)
        self.burst = (self._lost + 1) / (self._bursts + 1)

    def loosen(self) -> None:
        if self._sent > _FIRST_WEIGHT:
            scale = _FIRST_WEIGHT / self._sent
            self._sent, self._lost, self._bursts = _FIRST_WEIGHT, self._lost * scale, self._bursts * scale


class Ceiling:
    """A limit on the packets sent each second, set by loss of our own making."""

    def __init__(self, random: RandomLoss) -> None:
        self._random = random
        self.rate = math.inf
        self._tally, self._lossy, self._epochs = Tally(), 0, 0
        self._set_at, self._rises = 0.0, 0

    def observe(self, now: float, epoch: Epoch, paced: float, queueing: bool) -> bool:
        """Take an epoch that was not a slow one, and the level rate. True if the ceiling has fallen."""
        random = self._random
        if epoch.began < self._set_at:
            return False
        tally = self._tally
        tally.add(epoch)
        self._epochs += 1
        self._lossy += epoch.lost > (random.fraction + _TOLERANCE) * epoch.sent
        excess = tally.lost / tally.sent - random.fraction - (_QUEUED_TOLERANCE if queueing else _TOLERANCE)
        congested = self._lossy > 1 and tally.bursts > 3 and excess > random.noise(tally.sent)
        # A full queue lets some of each batch through, so losses that run over several are the link's own.
        congested &= tally.lost <= tally.bursts * _LONG_RUN * max(tally.batch, 2)
        if congested:
            # A sender that stalled, or was short of blocks, has not seen what the path can carry.
            sending = max(tally.sent / tally.duration, 0.9 * min(paced, self.rate))
            self.rate = max(sending * tally.delivered / tally.sent / (1 - random.fraction), 4.0)
            self._set_at, self._rises = now, 0
        if congested or excess <= 0 or self._epochs >= _MOST_EPOCHS:
            self._tally, self._lossy, self._epochs = Tally(), 0, 0
        return congested

    def rise(self, wanted: float, step: float) -> None:
        """Once a cycle. `step` is the first rise, as a fraction, and `wanted` the rate with no ceiling."""
        if self._lossy < 2:
            self.rate *= 1 + min(math.ldexp(step, self._rises), 0.3)
            self._rises += 1
        if self.rate > 1.3 * wanted or self._rises > 8:
            self.rate, self._rises = math.inf, 0
