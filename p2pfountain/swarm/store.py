"""What a share needs of the place where its bytes are kept. Only jobs call these, since they may block."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

from p2pfountain.files.target.existing.old_chunks import OldChunks
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.formats.address import Address
from p2pfountain.formats.manifest import Manifest


class Readable(Protocol):
    """Where a share's verified segments are. They go by their numbers in the manifest."""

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
    """Where a fetch puts the segments that it verifies."""

    @property
    def journal(self) -> Journal: ...
    def prepare(self, manifest: Manifest) -> set[int]:
        """Get ready for writing, and return the segments that are already there."""

    def write(self, index: int, data: memoryview) -> None: ...
    def finish(self) -> None:
        """Put the result in place. Every wanted segment has been written."""


@runtime_checkable
class Reusing(Protocol):
    """A `Writable` that can supply bytes which it already has."""

    is_update: bool  # there are old files to search

    def old_chunks(self) -> OldChunks | None:
        """Once prepared: search them."""

    def read_part(self, index: int, start: int, out: memoryview) -> object:
        """Read part of a segment that has been written whole."""


@runtime_checkable
class Selective(Protocol):
    """A `Writable` that may want only part of a share. It can read back only what it wants whole."""

    is_selective: bool

    @property
    def wanted(self) -> Mapping[int, int]:
        """Once prepared: for each segment that it needs, how many of the bytes."""
