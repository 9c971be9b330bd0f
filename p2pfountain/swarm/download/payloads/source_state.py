"""Whether to ask one source for payloads just now, and how to take its referrals."""

import math

from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.payload_messages import Urgency

_PATIENCE = 3.0  # seconds for which a seeder that refers is left idle
_SLOW = 10.0  # seconds still to go at the other fetchers' pace, beyond which it is asked again
_FAST_FOR = 0.25  # seconds; by then a path that only seemed fast has been measured
_TO_MEET = 0.3  # seconds, beyond three round trips, in which other fetchers answer a call


class SourceState:
    def __init__(self) -> None:
        self.rests_until = 0.0  # it left a request unanswered, or a payload unfinished
        self.plain_until = 0.0  # its path is too fast for compressing to pay
        self.heard_at = -math.inf  # its last reply
        self.false_indexes = 0  # segments that came out wrong by its keys
        self.gave_plain = False  # its last answer was that no payload would be smaller
        self.referred = 0  # the set of segments for which it has lately sent us elsewhere
        self.urgency = Urgency.PATIENT
        self._first_referred_at = math.inf
        self._idle_since, self._left_then = 0.0, 0

    @property
    def has_referred(self) -> bool:
        return self._first_referred_at < math.inf

    @property
    def is_spared(self) -> bool:
        """Whether to leave to the other fetchers all that they have."""
        return self.has_referred and self.urgency is Urgency.PATIENT

    def on_fast_path(self, now: float) -> None:
        self.plain_until = now + _FAST_FOR

    def on_referral(self, now: float, segment: int, left: int) -> None:
        """`left` is the bytes that the fetch still lacks."""
        if not self.is_spared:
            self.be_patient(now, left)
        if self.urgency is Urgency.ALONE:  # It breaks the rule, so let it give plain segments.
            self.rests_until = now + _PATIENCE
        self.referred |= 1 << segment
        self._first_referred_at = min(self._first_referred_at, now)

    def be_patient(self, now: float, left: int) -> None:
        self.urgency, self._idle_since, self._left_then = Urgency.PATIENT, now, left

    def review(self, now: float, source: Source, has_others: bool, left: int, lag: float) -> None:
        """With a loop `lag`, the wait may be for our own processors."""
        if not has_others and now >= self._first_referred_at + _TO_MEET * lag + 3 * source.rtt:
            self.urgency, self.referred = Urgency.ALONE, 0
        elif self.urgency is Urgency.ALONE or (self.is_spared and source.outstanding):
            self.be_patient(now, left)
        elif now >= self._idle_since + _PATIENCE * lag:
            if left * (now - self._idle_since) > _SLOW * (self._left_then - left):
                self.urgency = Urgency.SLOWED
            self.referred, self._idle_since, self._left_then = 0, now, left
