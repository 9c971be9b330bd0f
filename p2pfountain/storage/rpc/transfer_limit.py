"""A limit on how many bodies a client sends and receives at once, over all of its nodes.

When the client is the bottleneck, more only do harm. Each node sizes its window as if it had the client's
socket to itself, so together they overflow it, and batches get short and costly. The limit falls when packets
pile up between polls, and rises while they do not.
"""

import math
from collections import deque
from collections.abc import Callable

from p2pfountain.runtime.scope import Scope

_FEWEST, _FIRST, _MOST = 2, 4, 64
_BACKLOG = 400  # packets that arrive, or are acknowledged, between two polls
_CALM = 0.1  # seconds without a backlog before the limit rises; and how long a body counts against it
_BODY_TIME = 0.004  # at the fastest, so a round trip spans one more body for each of these


class TransferLimit:
    """Starts transfers in order. `socket_buffer` is in packets."""

    def __init__(self, scope: Scope, socket_buffer: int) -> None:
        self._scope, self._backlog = scope, min(_BACKLOG, socket_buffer // 2)
        self._waiting: deque[tuple[object, float, Callable[[], None]]] = deque()
        # Each with the time at which it stops counting, so that a slow node holds up no other.
        self._moving: dict[object, float] = {}
        self._limit, self._backlog_at = float(_FIRST), -math.inf
        self._ended = 0
        self.packets = 0  # since the last poll

    def queue(self, body: object, rtt: float, begin: Callable[[], None]) -> None:
        """Call `begin` once `body` may move."""
        self._waiting.append((body, rtt, begin))
        self._scope.watch(self)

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
