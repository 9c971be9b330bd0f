"""The jobs and timers of a node, grouped by whom they work for, so that a fault ends only that one."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from p2pfountain.errors import FountainError
from p2pfountain.runtime.faults import Faults, Part
from p2pfountain.runtime.jobs import Job, JobPool

T = TypeVar("T")
OnError = Callable[[float, FountainError], None]


class Timer(Protocol):
    """Something that has work to do at a time of its own choosing."""

    def poll(self, now: float) -> None:
        """Do what is due. It is also called earlier, each time that the node wakes."""

    def deadline(self) -> float: ...


class Runtime:
    """What all the scopes of one node share."""

    def __init__(self, workers: int, faults: Faults) -> None:
        self.jobs, self.faults = JobPool(workers), faults
        self.timers: dict[Timer, Scope] = {}  # only those with a deadline, so that idle shares cost nothing

    def poll(self, now: float) -> None:
        timers = self.timers
        for timer, scope in list(timers.items()):
            try:
                if not scope.closed:
                    timer.poll(now)
                if scope.closed or timer.deadline() == math.inf:
                    del timers[timer]
            except Exception as error:
                del timers[timer]
                scope.fail(now, error)
        if len(timers) > 1:
            # Each goes first in turn, since the first may use up a limit that they share.
            first = next(iter(timers))
            timers[first] = timers.pop(first)

    def deadline(self) -> float:
        deadline = math.inf
        for timer in self.timers:
            deadline = min(deadline, timer.deadline())
        return deadline


class Scope:
    """The jobs and timers of one share, request or command.

    An exception from one of its timers or callbacks closes it and goes to `on_fault`. Once it is closed, no
    timer or callback of it runs again.
    """

    def __init__(self, runtime: Runtime, part: Part, on_fault: OnError) -> None:
        self._runtime, self._part, self._on_fault = runtime, part, on_fault
        self.closed = False

    @property
    def is_working(self) -> bool:
        """Whether a worker is in one of its jobs. Its files must stay open until none is."""
        return self._runtime.jobs.is_running(self)

    def submit(
        self,
        work: Callable[[], T],
        done: Callable[[float, T], None],
        failed: OnError,
        *,
        long: bool = False,
        ahead: bool = False,
    ) -> None:
        """Run `work` as a job. `Job` says what `long` and `ahead` are for."""

        def on_done(now: float, result: T) -> None:
            self._call(now, done, result)

        def on_failed(now: float, error: Exception) -> None:
            self._call(now, failed, self._runtime.faults.contain(Part.JOB, error))

        if not self.closed:
            self._runtime.jobs.submit(Job(self, work, on_done, on_failed, long, ahead))

    def watch(self, timer: Timer) -> None:
        """Poll `timer` until it has no deadline."""
        if not self.closed:
            self._runtime.timers[timer] = self

    def fail(self, now: float, error: Exception) -> None:
        """End the scope because of `error`, and tell its owner."""
        failure = self._runtime.faults.contain(self._part, error)
        if not self.closed:
            self.close()
            try:
                self._on_fault(now, failure)
            except Exception as further:  # The first fault may have left the owner in any state.
                self._runtime.faults.contain(self._part, further)

    def close(self) -> None:
        self.closed = True
        self._runtime.jobs.cancel(self)

    def _call(self, now: float, callback: Callable[[float, T], None], value: T) -> None:
        try:
            if not self.closed:
                callback(now, value)
        except Exception as error:
            self.fail(now, error)
