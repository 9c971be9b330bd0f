"""Which requests a node works on.

A request holds a permit while its job runs, and while its answer is in memory. So the memory for answers is
bounded by the permits. A client decides how long an answer takes to deliver, so a permit can be taken back:
when others wait, an answer that has had its time slice is dropped from memory, and is read again when it is
next needed. So a slow client is never cut off, and keeps a permit from others for one slice at most.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from p2pfountain.runtime.scope import Scope

MOST_ACTIVE = 64  # permits of one scheduler
# Seconds. Most answers are delivered well within it, so few are read twice even when all permits are held.
TIME_SLICE = 2.0


@dataclass(eq=False, slots=True)
class Permit:
    """The right to run one job, and to keep its answer in memory."""

    groups: tuple[Hashable, ...]


class Requester(Protocol):
    """A session that has requests. Its methods do not raise."""

    # Those that permits are divided among, from the widest to the session itself.
    groups: tuple[Hashable, ...]

    @property
    def is_ready(self) -> bool:
        """Whether it could use another permit."""

    def begin(self, now: float, permit: Permit) -> None: ...


class Scheduler:
    """Gives each free permit to the requester whose groups hold fewest, and then to the longest waiting."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._permits: set[Permit] = set()
        self._held = Counter[Hashable]()
        self._waiting: dict[Requester, None] = {}
        # The oldest first, each with the end of its slice and the function that drops its answer.
        self._answering: dict[Permit, tuple[float, Callable[[float], None]]] = {}

    @property
    def active(self) -> int:
        """The permits that are held."""
        return len(self._permits)

    def update(self, requester: Requester) -> None:
        """Note whether `requester` waits for a permit. Call it whenever `is_ready` may have changed."""
        if requester.is_ready:
            self._waiting[requester] = None
            self._scope.watch(self)
        else:
            self._waiting.pop(requester, None)

    def start_slice(self, now: float, permit: Permit, drop: Callable[[float], None]) -> None:
        """The permit now covers an answer. `drop` is called if it is taken back."""
        self._answering[permit] = now + TIME_SLICE, drop
        self._scope.watch(self)

    def release(self, permit: Permit) -> None:
        """Give a permit back. Doing so twice is harmless."""
        if permit in self._permits:
            self._permits.remove(permit)
            self._answering.pop(permit, None)
            for group in permit.groups:
                self._held[group] -= 1
                if not self._held[group]:
                    del self._held[group]
            self._scope.watch(self)

    def poll(self, now: float) -> None:
        while self.deadline() <= now:
            if len(self._permits) >= MOST_ACTIVE:
                permit, (_, drop) = next(iter(self._answering.items()))
                self.release(permit)
                drop(now)
                continue
            requester = min(self._waiting, key=lambda each: [self._held[group] for group in each.groups])
            del self._waiting[requester]
            if requester.is_ready:
                self._permits.add(permit := Permit(requester.groups))
                self._held.update(permit.groups)
                requester.begin(now, permit)
                self.update(requester)

    def deadline(self) -> float:
        if not self._waiting:
            return math.inf
        if len(self._permits) < MOST_ACTIVE:
            return -math.inf
        return next((until for until, _ in self._answering.values()), math.inf)
