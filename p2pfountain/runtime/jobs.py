"""Slow work that the swarm hands out: coding, hashing and disk. Whoever drives it picks the thread."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, runtime_checkable

from p2pfountain.errors import FountainError
from p2pfountain.files.target.journal import Saved
from p2pfountain.formats.manifest import Manifest
from p2pfountain.wire.session import Address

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


class Journal(Protocol):
    """Where a fetch keeps the blocks that it cannot decode yet. No call fails."""

    def segments(self) -> list[int]: ...
    def read(self, segment: int, block_size: int) -> Iterable[Saved]: ...
    def append(self, segment: int, saved: Saved) -> None: ...
    def discard(self, segment: int) -> None: ...
    def keep_peers(self, addresses: list[Address]) -> None: ...
    def peers(self) -> list[Address]: ...


class Writable(Readable, Protocol):
    """Where a fetch puts them."""

    @property
    def journal(self) -> Journal: ...
    def prepare(self, manifest: Manifest) -> set[int]: ...
    def write(self, index: int, data: memoryview) -> None: ...
    def finish(self) -> None: ...


@runtime_checkable
class Selective(Protocol):
    """A `Writable` that may want only part of a share. It can read back only what it wants whole."""

    is_selective: bool

    @property
    def wanted(self) -> Mapping[int, int]:
        """Once prepared: for each segment that it needs, how many of the bytes."""
