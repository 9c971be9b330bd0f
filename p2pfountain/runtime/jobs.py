"""Coding, hashing and disk work, and the order in which worker threads take it.

No owner can keep another's jobs from running. Long jobs and work ahead have workers of their own, owners take
turns, and an owner with nothing running gets a worker even when the usual ones are all stuck on someone
else's disk.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# Threads beyond the usual workers, for each kind of job. It takes this many stuck or
# resuming shares to make another wait, and more at once would only make a disk seek.
SPARE_WORKERS = 14
_LONG_WORKERS = 2  # a resume is bound by its disk


@dataclass(slots=True, eq=False)
class Job(Generic[T]):
    """`work` may run on any thread. Then `done` or `failed` runs on the event loop."""

    owner: object
    work: Callable[[], T]
    done: Callable[[float, T], None]
    failed: Callable[[float, Exception], None]
    long: bool = False  # its time grows with the size of a share, not of a segment
    ahead: bool = False  # it prepares what will be needed, and must not delay what is needed now

    def run(self) -> Callable[[float], None]:
        """Do the work, and return what to call on the event loop, with the time."""
        try:
            result = self.work()
        except Exception as error:
            failure = error
            return lambda now: self.failed(now, failure)
        return lambda now: self.done(now, result)


class _Queue:
    """The waiting and running jobs of one length, by owner."""

    def __init__(self, workers: int) -> None:
        self._workers, self._total = workers, 0
        self.waiting: dict[object, deque[Job[Any]]] = {}
        self.running: Counter[object] = Counter()

    def take(self) -> Job[Any] | None:
        if not self.waiting or self._total >= self._workers + SPARE_WORKERS:
            return None
        owner = next((owner for owner in self.waiting if owner not in self.running), None)
        if owner is None:
            if self._total >= self._workers:
                return None
            owner = next(iter(self.waiting))
        jobs = self.waiting.pop(owner)
        job = jobs.popleft()
        if jobs:
            self.waiting[owner] = jobs
        self.running[owner] += 1
        self._total += 1
        return job

    def release(self, owner: object) -> None:
        self._total -= 1
        self.running[owner] -= 1
        if not self.running[owner]:
            del self.running[owner]


class JobPool:
    """Says which job starts next. A driver runs each that `take` gives, and then calls `release`."""

    def __init__(self, workers: int) -> None:
        self._queues = _Queue(workers), _Queue(_LONG_WORKERS), _Queue(workers)

    def __len__(self) -> int:
        """The jobs that have not started."""
        return sum(len(jobs) for queue in self._queues for jobs in queue.waiting.values())

    def submit(self, job: Job[Any]) -> None:
        self._queue_of(job).waiting.setdefault(job.owner, deque()).append(job)

    def take(self) -> Job[Any] | None:
        """The next job, if one may start now."""
        short, long, ahead = self._queues
        return short.take() or long.take() or ahead.take()

    def _queue_of(self, job: Job[Any]) -> _Queue:
        return self._queues[2 if job.ahead else job.long]

    def release(self, job: Job[Any]) -> None:
        """Free the worker that ran `job`."""
        self._queue_of(job).release(job.owner)

    def cancel(self, owner: object) -> None:
        """Drop `owner`'s jobs that have not started."""
        for queue in self._queues:
            queue.waiting.pop(owner, None)

    def is_running(self, owner: object) -> bool:
        return any(owner in queue.running for queue in self._queues)
