"""One peer as a source: what it owes us, how fast it pays, and so how far ahead to ask."""

import math

from p2pfountain.swarm import messages
from p2pfountain.wire.session import Session

# Credit must cover a round trip at twice the last one's rate, or it would hold back a sender that
# is still speeding up, and it is topped up only in lumps.
_ROUNDS_AHEAD = 4
_FIRST_LEVEL, _LEAST_LEVEL = 40, 8
_SHORTEST_ROUND = 0.01
_LONGEST_REST = 5.0
_SILENCE = 1.0
_NEAR = 0.02


class Supply:
    __slots__ = (
        "_count", "_level", "_offer_count", "_paid_at", "_round_at", "allowed", "banned", "checked", "dry",
        "false_relays", "have", "offers", "owed", "rate", "relays_trusted", "rest_until", "sent_at",
        "session", "strikes", "suspect",
    )  # fmt: skip

    def __init__(self, session: Session) -> None:
        self.session = session
        self.have = 0  # its verified segments; -1, which has every bit set, once it has them all
        self.offers: dict[int, dict[int, int]] = {}  # by segment and stream: the positions that it holds
        self._offer_count = 0
        self.allowed: dict[int, int] | None = None  # by segment: what we may ask for, while it rations
        self.checked: set[bool] = set()  # whether relayed: the kinds of its blocks that had a spot check
        self.relays_trusted = True
        self.false_relays = False  # proved
        self.suspect = False  # others say that it minted false blocks, which is not proved yet
        self.banned = False
        self.owed = 0
        self.rate = 0.0  # blocks a second while it owes any
        self.dry = False  # there was nothing more to ask it for when we last looked
        self.rest_until = 0.0
        self.sent_at = -math.inf
        self._level = float(_FIRST_LEVEL)  # blocks a round trip
        self._count = self.strikes = 0
        self._round_at = self._paid_at = 0.0

    @property
    def room(self) -> int:
        """How much more credit to give. None while that would be only a trickle."""
        depth = _ROUNDS_AHEAD * max(self._level, self._count) + self.rate * self._stall
        return int(depth) - self.owed if self.owed < 0.75 * depth else 0

    @property
    def is_clean(self) -> bool:
        """Whether a lost block would be rare, or asked for again in no time."""
        return not self.session.lossy or self.session.flight.rtt < _NEAR

    @property
    def _stall(self) -> float:
        """The seconds for which further credit may fail to reach it."""
        return 0.1 if self.session.lossy else 0.01

    def offer(self, segment: int, stream: int, positions: int) -> bool:
        if stream not in self.offers.get(segment, ()):
            if self._offer_count >= messages.MAX_OFFERS:
                return False
            self._offer_count += 1
        streams = self.offers.setdefault(segment, {})
        streams[stream] = streams.get(stream, 0) | positions
        return True

    def forget(self, segments: int) -> None:
        """Drop its offers of these segments."""
        for segment in [segment for segment in self.offers if segments >> segment & 1]:
            self._offer_count -= len(self.offers.pop(segment))

    def allow(self, segment: int, count: int) -> None:
        if self.allowed is not None and count:
            self.allowed[segment] = self.allowed.pop(segment, 0) + count
            if len(self.allowed) > messages.MAX_ORDERS:
                del self.allowed[next(iter(self.allowed))]

    def use_allowance(self, segment: int, most: int) -> int:
        assert self.allowed is not None
        allowed = self.allowed.pop(segment, 0)
        if allowed > most:
            self.allowed[segment] = allowed - most
        return min(allowed, most)

    def promise(self, now: float, count: int) -> None:
        if not self.owed:
            self._round_at = self._paid_at = now + self.session.flight.rtt
            self._count = 0
        self.owed += count

    def on_blocks(self, now: float, count: int) -> None:
        self._count += count
        self.sent_at = self._paid_at = now
        self.strikes = 0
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

    def is_silent(self, now: float) -> bool:
        return now > self._paid_at + _SILENCE + 4 * self.session.flight.rtt

    def disappoint(self, now: float) -> None:
        """It declined, or was too slow. Leave it alone for longer each time, until it pays again."""
        self._level = max(self._level / 2, _LEAST_LEVEL)
        self.rest_until = now + min(math.ldexp(0.05, self.strikes), _LONGEST_REST)
        self.strikes = min(self.strikes + 1, 16)
