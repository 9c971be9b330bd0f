"""How many bodies a client moves at once, over all of its nodes.

When we are the bottleneck, more only do harm. Each node sizes its window as if our socket were its alone, so
together they overflow it, and everyone's trains get short and dear. The number falls when a backlog shows,
and rises while none does.
"""

import math
from collections import deque
from collections.abc import Callable

from p2pfountain.swarm.host import Host

_FEWEST, _FIRST, _MOST = 2, 4, 64
_BACKLOG = 400  # packets that arrive, or are acknowledged, between two polls
_CALM = 0.1  # seconds without a backlog before the number rises; and how long a body holds its turn
_BODY_TIME = 0.004  # at the fastest, so a round trip spans one more body for each of these


class Turns:
    def __init__(self, host: Host) -> None:
        self._host, self._backlog = host, min(_BACKLOG, host.endpoint.lobby.profile.buffer // 2)
        self._waiting: deque[tuple[object, float, Callable[[], None]]] = deque()
        self._moving: dict[object, float] = {}  # each with the end of its turn, which a slow node outlasts
        self._limit, self._backlog_at = float(_FIRST), -math.inf
        self._ended = 0
        self.packets = 0  # since the last poll

    def queue(self, body: object, rtt: float, begin: Callable[[], None]) -> None:
        self._waiting.append((body, rtt, begin))
        self._host.watch(self)

    def end(self, body: object) -> None:
        self._ended += self._moving.pop(body, None) is not None

    def poll(self, now: float) -> None:
        moving = {body: until for body, until in self._moving.items() if now < until}
        if self.packets > self._backlog:
            self._limit, self._backlog_at = max(min(self._limit, len(moving)) * 0.7, _FEWEST), now
        elif now > self._backlog_at + _CALM:
            self._limit = min(self._limit + self._ended / 2 + len(self._moving) - len(moving), _MOST)
        self._moving, self._ended, self.packets = moving, 0, 0
        while self._waiting and len(moving) + 1 <= self._limit + self._waiting[0][1] / _BODY_TIME:
            body, rtt, begin = self._waiting.popleft()
            moving[body] = now + _CALM + 2 * rtt
            begin()

    def deadline(self) -> float:
        if self._waiting and self._ended:
            return -math.inf
        return min(self._moving.values(), default=-math.inf if self._waiting else math.inf)
