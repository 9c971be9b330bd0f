"""Coroutines on the node's own clock, so that a procedure reads from top to bottom and runs in virtual time.

A coroutine here awaits only promises, and runs only inside `TaskRunner.poll`. A FountainError goes to
whoever awaits its promise. Any other exception is a fault, and fails every coroutine of that runner.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Iterable
from random import Random
from typing import Any, Generic, TypeVar

from p2pfountain.errors import FountainError
from p2pfountain.runtime.faults import Part
from p2pfountain.runtime.scope import Runtime, Scope

T = TypeVar("T")


class Promise(Generic[T]):
    """A result that may come later. Only the first `keep` or `fail` counts."""

    _value: T

    def __init__(self) -> None:
        self.done = False
        self.error: FountainError | None = None
        self._waiting: dict[Callable[[], None], None] = {}

    def keep(self, value: T) -> None:
        if not self.done:
            self._value = value
            self._settle()

    def fail(self, error: FountainError) -> None:
        if not self.done:
            self.error = error
            self._settle()

    def _settle(self) -> None:
        self.done, waiting, self._waiting = True, self._waiting, {}
        for action in waiting:
            action()

    def then(self, action: Callable[[], None]) -> None:
        if self.done:
            action()
        else:
            self._waiting[action] = None

    def forget(self, action: Callable[[], None]) -> None:
        self._waiting.pop(action, None)

    def result(self) -> T:
        if self.error:
            raise self.error
        return self._value

    def __await__(self) -> Generator["Promise[T]", None, T]:
        if not self.done:
            yield self
        return self.result()


class TaskRunner:
    """The coroutines, jobs and timers of one operation."""

    def __init__(self, now: float, runtime: Runtime, random: Random) -> None:
        self.now, self.random = now, random
        self.scope = Scope(runtime, Part.REQUEST, self._on_fault)
        self.working = 0  # jobs
        self._tasks: dict[Coroutine[Any, Any, Any], Promise[Any]] = {}
        self._ready: deque[Coroutine[Any, Any, Any]] = deque()
        self._timers: list[tuple[float, int, Promise[None]]] = []
        self._order = itertools.count()

    def start(self, task: Coroutine[Any, Any, T]) -> Promise[T]:
        promise = self._tasks[task] = Promise[T]()
        self._resume(task)
        return promise

    def work(self, work: Callable[[], T], *, long: bool = False) -> Promise[T]:
        """Run `work` as a job. `long` is for one whose time grows with the size of a share."""
        promise = Promise[T]()

        def ended() -> None:
            self.working -= 1

        self.working += 1
        promise.then(ended)
        self.scope.submit(
            work, lambda now, value: promise.keep(value), lambda now, error: promise.fail(error), long=long
        )
        return promise

    def sleep(self, seconds: float) -> Promise[None]:
        promise = Promise[None]()
        heapq.heappush(self._timers, (self.now + seconds, next(self._order), promise))
        return promise

    async def any_of(self, promises: Iterable[Promise[Any]], seconds: float = math.inf) -> None:
        """Until one of them is kept or fails, or the time is up."""
        first = Promise[None]()
        watched = [*promises, *([self.sleep(seconds)] if seconds < math.inf else [])]

        def settled() -> None:
            first.keep(None)

        for promise in watched:
            promise.then(settled)
        await first
        for promise in watched:
            promise.forget(settled)

    async def all_of(self, promises: Iterable[Promise[Any]]) -> None:
        """Until each of them is kept or fails."""
        for promise in list(promises):
            await self.any_of([promise])

    async def each(
        self, items: Iterable[T], step: Callable[[T], Coroutine[Any, Any, None]], lanes: int
    ) -> None:
        """Take the items in order, `lanes` at a time.

        After a failure, no more begin and the others are waited for.
        """
        waiting, failures = iter(items), list[FountainError]()

        async def lane() -> None:
            try:
                for item in waiting:
                    await step(item)
                    if failures:
                        return
            except FountainError as error:
                failures.append(error)

        await self.all_of([self.start(lane()) for _ in range(lanes)])
        if failures:
            raise failures[0]

    def _resume(self, task: Coroutine[Any, Any, Any]) -> None:
        if task in self._tasks:
            self._ready.append(task)
            self.scope.watch(self)

    def poll(self, now: float) -> None:
        self.now = now
        while self._timers and self._timers[0][0] <= now:
            heapq.heappop(self._timers)[2].keep(None)
        while self._ready:
            self._step(self._ready.popleft())

    def _step(self, task: Coroutine[Any, Any, Any]) -> None:
        try:
            awaited = task.send(None)
        except StopIteration as end:
            self._tasks.pop(task).keep(end.value)
        except FountainError as error:
            self._tasks.pop(task).fail(error)
        else:
            awaited.then(lambda: self._resume(task))

    def deadline(self) -> float:
        return -math.inf if self._ready else self._timers[0][0] if self._timers else math.inf

    def _on_fault(self, now: float, error: FountainError) -> None:
        for promise in list(self._tasks.values()):
            promise.fail(error)

    def close(self) -> None:
        """End every coroutine. Jobs that are running go on: the driver waits for them."""
        self.scope.close()
        tasks, self._tasks = self._tasks, {}
        for task in tasks:
            task.close()
        self._ready.clear()
        self._timers.clear()
