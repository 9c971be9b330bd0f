"""Slow work that the swarm hands out: coding, hashing and disk. Whoever drives it picks the thread."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from p2pfountain.content.manifest import Manifest
from p2pfountain.errors import FountainError

T = TypeVar("T")


@dataclass(slots=True)
class Job(Generic[T]):
    """`work` may run on any thread; then `done` or `failed` runs on the swarm's own."""

    owner: object
    work: Callable[[], T]
    done: Callable[[float, T], None]
    failed: Callable[[float, FountainError], None]

    def run(self) -> Callable[[float], None]:
        """Do the work, and return what to call with the time on the swarm's thread."""
        try:
            result = self.work()
        except FountainError as error:
            failure = error
            return lambda now: self.failed(now, failure)
        return lambda now: self.done(now, result)


class Readable(Protocol):
    """Where a share's verified segments are. Only jobs call it."""

    def read(self, index: int, out: memoryview) -> None: ...


class Writable(Readable, Protocol):
    """Where a fetch puts them."""

    def prepare(self, manifest: Manifest) -> set[int]: ...
    def write(self, index: int, data: memoryview) -> None: ...
    def finish(self) -> None: ...
