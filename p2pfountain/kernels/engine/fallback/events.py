"""The events that wait for Python, and the memory that they point into."""

import math
from typing import Any

from p2pfountain.kernels.engine.interface import Event, Settings

MOST_EVENTS = 8192
MOST_STRAYS = 2048  # Anyone can send them, so Python is woken long before junk could crowd out a hello.


class Events:
    """Python reads one half of `memory` while the other fills."""

    def __init__(self, memory: memoryview) -> None:
        self._memory, self._half = memory, len(memory) // 2
        self._base = self._used = self.strays = 0
        self.settings = Settings()
        self.waiting: list[list[Any]] = []
        self.period = 1
        self.collected_at, self.wake_at = -math.inf, math.inf

    def has_room(self, size: int) -> bool:
        return self._used + size <= self._half and len(self.waiting) < MOST_EVENTS

    def keep(self, data: bytes | memoryview) -> tuple[int, int]:
        start = self._base + self._used
        self._memory[start : start + len(data)] = data
        self._used += len(data)
        return start, start + len(data)

    def add(self, *event: object) -> None:
        self.waiting.append(list(event))
        self.wake(False)

    def wake(self, promptly: bool) -> None:
        filling = self._used > self._half // 3 * 2 or len(self.waiting) > MOST_EVENTS // 2
        filling |= self.strays > MOST_STRAYS // 4
        gap = 0.0 if filling else self.settings.prompt_gap if promptly else self.settings.lazy_gap
        self.wake_at = min(self.wake_at, self.collected_at + gap)

    def collect(self, now: float) -> list[Event]:
        events, self.waiting = list(map(tuple, self.waiting)), []
        self._base, self._used, self.strays = self._half - self._base, 0, 0
        self.period, self.collected_at, self.wake_at = self.period + 1, now, math.inf
        return events
