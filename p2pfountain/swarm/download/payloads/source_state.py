"""Whether to ask one source for payloads just now, and how to take its referrals."""

import math
from collections.abc import Sequence

from p2pfountain.runtime import bits
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.payload_messages import Urgency

_PATIENCE = 3.0  # seconds for which a seeder that refers is left idle
_SLOW = 10.0  # seconds still to go at the other fetchers' pace, beyond which it is asked again
_REFERRED_FOR = 1.0  # seconds; by then the fetcher that was given a segment may have died
_TO_MEET = 0.3  # seconds, beyond three round trips, in which other fetchers answer a call
_FAST_FOR = 0.25  # seconds; by then a path that only seemed fast has been measured
_MOST_FALSE_INDEXES = 2  # one may be a file that changed while it was searched


class SourceState:
    def __init__(self) -> None:
        self.rests_until = 0.0  # it left a request unanswered, or a payload unfinished
        self.plain_until = 0.0  # its path is too fast for compressing to pay
        self.heard_at = -math.inf  # its last reply
        self.gave_plain = False  # its last answer was that no payload would be smaller
        self.keyless = 0  # the set of segments for which it is not asked for keys
        self.referred = 0  # the set of those for which it has lately sent us elsewhere
        self.urgency = self._usual_urgency = Urgency.PATIENT
        self._false_indexes = 0
        self._first_referred_at = self._referred_at = self._sent_to_former_at = math.inf
        self._idle_since, self._left_then = 0.0, 0

    @property
    def has_referred(self) -> bool:
        return self._first_referred_at < math.inf

    @property
    def is_spared(self) -> bool:
        """Whether to leave to the other fetchers all that they have."""
        return self.has_referred and self.urgency < Urgency.SLOWED

    def on_fast_path(self, now: float) -> None:
        self.plain_until = now + _FAST_FOR

    def on_false_index(self) -> None:
        self._false_indexes += 1
        self.keyless |= -(self._false_indexes >= _MOST_FALSE_INDEXES)

    def on_referral(self, now: float, segment: int, left: int, *, is_to_former: bool) -> None:
        """`left` is the bytes that the fetch still lacks."""
        if self.urgency is not Urgency.ALONE and not self.is_spared:
            self.be_patient(now, left)
        self.referred |= 1 << segment
        self._first_referred_at = min(self._first_referred_at, now)
        self._referred_at = min(self._referred_at, now)
        if is_to_former and self._usual_urgency is Urgency.PATIENT:
            self._sent_to_former_at = min(self._sent_to_former_at, now)

    def be_patient(self, now: float, left: int) -> None:
        self.urgency, self._idle_since, self._left_then = self._usual_urgency, now, left

    def review(self, now: float, source: Source, others: Sequence[Source], left: int, lag: float) -> None:
        """`others` are the sources that answer. With a loop `lag`, the wait may be for our own processors."""
        to_meet, before = _TO_MEET * lag + 3 * source.rtt, self.urgency
        if now >= self._sent_to_former_at + to_meet:
            self._sent_to_former_at = math.inf
            if self.referred & ~bits.union(one.have for one in others):
                self._usual_urgency = Urgency.SEARCHED
                self.urgency = max(self.urgency, Urgency.SEARCHED)
        if not others and now >= self._first_referred_at + to_meet:
            self.urgency = Urgency.ALONE
        elif self.urgency is Urgency.ALONE or (self.is_spared and source.outstanding):
            self.be_patient(now, left)
        elif now >= self._idle_since + _PATIENCE * lag:
            if left * (now - self._idle_since) > _SLOW * (self._left_then - left):
                self.urgency = Urgency.SLOWED
            self._idle_since, self._left_then = now, left
        if self.urgency > before or now >= self._referred_at + _REFERRED_FOR * lag:
            self.referred, self._referred_at = 0, math.inf
