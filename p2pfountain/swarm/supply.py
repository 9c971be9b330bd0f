"""One peer as a source: what it owes us, how fast it pays, and so how far ahead to ask."""

import math

from p2pfountain.wire.session import Session

# Credit must cover a round trip at twice the last one's rate, or it would hold back a sender that
# is still speeding up, and it is topped up only in lumps.
_ROUNDS_AHEAD = 4
_FIRST_LEVEL, _LEAST_LEVEL = 40, 8
_SHORTEST_ROUND = 0.01
_LONGEST_REST = 5.0


class Supply:
    __slots__ = (
        "_count", "_level", "_paid_at", "_round_at", "_strikes", "dry", "have", "owed", "rate", "rest_until",
        "sent_at", "session",
    )  # fmt: skip

    def __init__(self, session: Session) -> None:
        self.session = session
        self.have = 0  # its verified segments; -1, which has every bit set, once it has them all
        self.owed = 0
        self.rate = 0.0  # blocks a second while it owes any
        self.dry = False  # there was nothing more to ask it for when we last looked
        self.rest_until = 0.0
        self.sent_at = -math.inf
        self._level = float(_FIRST_LEVEL)  # blocks a round trip
        self._count = self._strikes = 0
        self._round_at = self._paid_at = 0.0

    @property
    def room(self) -> int:
        """How much more credit to give. None while that would be only a trickle."""
        depth = _ROUNDS_AHEAD * max(self._level, self._count)
        return int(depth) - self.owed if self.owed < 0.75 * depth else 0

    def promise(self, now: float, count: int) -> None:
        if not self.owed:
            self._round_at = self._paid_at = now + self.session.flight.rtt
            self._count = 0
        self.owed += count

    def on_blocks(self, now: float, count: int) -> None:
        self._count += count
        self.sent_at = self._paid_at = now
        self._strikes = 0
        elapsed = now - self._round_at
        if elapsed >= max(self.session.flight.rtt, _SHORTEST_ROUND):
            rate = self._count / elapsed
            self.rate = (self.rate + rate) / 2 if self.rate else rate
            self._level = max(self._count, 0.75 * self._level, _LEAST_LEVEL)
            self._round_at, self._count = now, 0

    def wait(self, now: float, more: int = 0) -> float:
        """Seconds until it has paid all that it owes, and `more`. Silence counts against it."""
        silence = 2 * (now - self._paid_at) if self.owed else 0.0
        return max(silence, (self.owed + more) / self.rate if self.rate else 0.0)

    def disappoint(self, now: float) -> None:
        """It declined, or was too slow. Leave it alone for longer each time, until it pays again."""
        self._level = max(self._level / 2, _LEAST_LEVEL)
        self.rest_until = now + min(math.ldexp(0.05, self._strikes), _LONGEST_REST)
        self._strikes = min(self._strikes + 1, 16)
