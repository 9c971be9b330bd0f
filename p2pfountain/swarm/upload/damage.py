"""Segments that a share once had and cannot read now. They are tried again, in case the file comes back."""

import logging
import math
from collections.abc import Callable

from p2pfountain.errors import FountainError
from p2pfountain.runtime import bits
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm.inventory import Inventory

log = logging.getLogger("p2pfountain")
_RETRY = 10.0  # seconds


class Damage:
    """The unreadable segments of one share. `on_readable` is told of each that can be read again."""

    def __init__(self, inventory: Inventory, scope: Scope, on_readable: Callable[[int], None]) -> None:
        self._inventory, self._scope, self._on_readable = inventory, scope, on_readable
        self.segments = 0
        self._complaint = ""
        self._retry_at = math.inf
        self._trying = False
        self._next = 0  # one segment that stays damaged must not hide the others

    def add(self, now: float, segment: int, error: FountainError) -> None:
        if str(error) != self._complaint:
            self._complaint = str(error)
            log.warning("%s", error)
        self.replace(now, self.segments | 1 << segment)

    def replace(self, now: float, segments: int) -> None:
        self.segments = segments
        if not self._trying:
            self._retry(min(self._retry_at, now + _RETRY))

    def _retry(self, at: float) -> None:
        self._trying = False
        if self.segments:
            self._retry_at = at
            self._scope.watch(self)

    def deadline(self) -> float:
        return self._retry_at

    def poll(self, now: float) -> None:
        if now < self._retry_at:
            return
        if not self.segments:
            self._retry_at = math.inf
            return
        inventory, self._retry_at, self._trying = self._inventory, math.inf, True
        segment = bits.lowest(self.segments >> self._next << self._next or self.segments)
        self._next = segment + 1

        def read() -> None:
            buffer = inventory.coder.take(inventory.code(segment).composite_size)
            try:
                inventory.read(segment, buffer)
            finally:
                inventory.coder.give(buffer)

        def readable(now: float, _: None) -> None:
            self.segments &= ~(1 << segment)
            self._complaint = self._complaint if self.segments else ""
            self._on_readable(segment)
            self._retry(now)

        self._scope.submit(read, readable, lambda now, error: self._retry(now + _RETRY))
