"""Segments that a share once had and cannot read now. They are tried again, in case the file comes back."""

import logging
import math
from typing import TYPE_CHECKING

from p2pfountain.errors import FountainError
from p2pfountain.runtime import bits
from p2pfountain.runtime.jobs import Job

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

log = logging.getLogger("p2pfountain")
_RETRY = 10.0


class Damage:
    def __init__(self, share: "Share") -> None:
        self._share = share
        self.segments = 0
        self.complaint = ""
        self.retry_at = math.inf
        self._next = 0  # one segment that stays damaged must not hide the others

    def add(self, now: float, segment: int, error: FountainError) -> None:
        if str(error) != self.complaint:
            self.complaint = str(error)
            log.warning("%s", error)
        self.segments |= 1 << segment
        self.retry_at = min(self.retry_at, now + _RETRY)
        self._share.host.watch(self._share)

    def poll(self, now: float) -> None:
        if now < self.retry_at or not self.segments:
            return
        share, self.retry_at = self._share, math.inf
        segment = bits.lowest(self.segments >> self._next << self._next or self.segments)
        self._next = segment + 1
        buffer = share.host.coder.take(share.code(segment).composite_size)

        def ended(retry_at: float) -> None:
            share.host.coder.give(buffer)
            if self.segments and share.host.shares.get(share.id) is share:
                self.retry_at = retry_at
                share.host.watch(share)

        def mended(now: float, _: None) -> None:
            self.segments &= ~(1 << segment)
            self.complaint = self.complaint if self.segments else ""
            share.on_readable(segment)
            ended(now)

        share.host.jobs.append(
            Job(share, lambda: share.read(segment, buffer), mended, lambda now, error: ended(now + _RETRY))
        )
