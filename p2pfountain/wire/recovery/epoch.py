"""Stretches of sending, and what became of their packets."""

import math


class Tally:
    """Counts of packets, and the seconds over which they were sent."""

    __slots__ = ("batch", "bursts", "delivered", "duration", "lost", "sent")

    def __init__(self) -> None:
        self.sent = self.delivered = self.lost = self.bursts = 0
        self.batch = 0  # the most that were sent at once
        self.duration = 0.0

    def add(self, other: "Tally") -> None:
        self.sent += other.sent
        self.delivered += other.delivered
        self.lost += other.lost
        self.bursts += other.bursts
        self.batch = max(self.batch, other.batch)
        self.duration += other.duration


class Epoch(Tally):
    """The packets sent at one gain, for about a round trip."""

    __slots__ = ("_after_loss", "base", "began", "best_rate", "gain", "limited", "lowest_rtt")

    def __init__(self, began: float, gain: float, base: float) -> None:
        super().__init__()
        self.began, self.gain, self.base = began, gain, base  # `base` is the delivery rate known then
        self.lowest_rtt = math.inf
        self.best_rate = 0.0
        self.limited = False  # the sender ran out of things to send, so the path may carry more
        self._after_loss = -1

    @property
    def settled(self) -> bool:
        return self.delivered + self.lost == self.sent

    def lose(self, number: int, lost: int) -> None:
        self.lost += lost.bit_count()
        self.bursts += (lost & ~(lost << 1 | (number == self._after_loss))).bit_count()
        self._after_loss = number + lost.bit_length()
