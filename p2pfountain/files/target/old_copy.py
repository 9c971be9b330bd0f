"""What is already under a target's name, and which of its entries can stay. It is only ever read here.

A symlink is never followed, so only what lies in real folders counts.
"""

import os
import stat
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.files.system import below
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import cause_of, printable

# Mode, size, and ctime in seconds and nanoseconds. Bytes, unlike tuples, cost the garbage collector nothing.
_PACKED_STATUS = struct.Struct("IQqI")


class _Status(NamedTuple):
    mode: int
    size: int
    changed_seconds: int
    changed_nanoseconds: int

    @classmethod
    def at(cls, path: bytes) -> "_Status | None":
        with _reading(path):
            try:
                status = os.lstat(path)
            except (FileNotFoundError, NotADirectoryError):
                return None
        return cls(status.st_mode, status.st_size, *divmod(status.st_ctime_ns, 10**9))


class OldCopy:
    """The files at a target's path before the fetch. It is false if `scan` found nothing there."""

    def __init__(self, root: bytes) -> None:
        self.root = root
        self.kept = PathSet()  # files and symlinks that are right, and so stay as they are
        self._seen: dict[bytes, bytes] = {}
        self._unmatched = PathSet()  # in a folder's listing, and not yet met among the entries

    def scan(self, entries: Iterable[Entry], check_aborted: Callable[[], None]) -> None:
        """Record the status of what is at each entry's path. `check_aborted` raises to stop early."""
        if not (top := _Status.at(self.root)):
            return
        self._record(b"", top)
        for entry in entries:
            check_aborted()
            # A listing has the exact spelling, which a look-up by name need not have.
            if entry.path in self._unmatched:
                self._unmatched.discard(entry.path)
                if seen := _Status.at(below(self.root, entry.path)):
                    self._record(entry.path, seen)
            if not entry.size and entry.kind is not Kind.FOLDER and self.matches_metadata(entry):
                self.kept.add(entry.path)

    def _record(self, path: bytes, seen: _Status) -> None:
        self._seen[path] = _PACKED_STATUS.pack(*seen)
        if stat.S_ISDIR(seen.mode):
            prefix = path + b"/" if path else b""
            with _reading(folder := below(self.root, path)):
                for name in os.listdir(folder):
                    self._unmatched.add(prefix + name)

    def _recorded(self, path: bytes) -> _Status | None:
        packed = self._seen.get(path)
        return _Status(*_PACKED_STATUS.unpack(packed)) if packed else None

    def __bool__(self) -> bool:
        return bool(self._seen)

    def has_bytes(self, path: bytes, end: int) -> bool:
        seen = self._recorded(path)
        return seen is not None and stat.S_ISREG(seen.mode) and seen.size >= end

    def matches_metadata(self, entry: Entry) -> bool:
        """Whether what is on disk equals `entry` in kind, size, executable bit and symlink target."""
        if not (seen := self._recorded(entry.path)):
            return False
        if entry.kind is Kind.FOLDER:
            return stat.S_ISDIR(seen.mode)
        if entry.kind is Kind.SYMLINK:
            with _reading(link := below(self.root, entry.path)):
                return stat.S_ISLNK(seen.mode) and os.readlink(link) == entry.target
        # A single file's executable bit is not carried, and Windows has none.
        any_mode = not entry.path or os.name == "nt"
        mode_fits = any_mode or bool(seen.mode & stat.S_IXUSR) == (entry.kind is Kind.EXECUTABLE)
        return stat.S_ISREG(seen.mode) and seen.size == entry.size and mode_fits

    def first_extra(self) -> bytes | None:
        """Return the first path that `scan` found on disk but not among the entries."""
        return min((path for path in self._unmatched), default=None)

    def keep_if_equal(self, entry: Entry, data: memoryview) -> bool:
        """Add a file to `kept` if its whole contents equal `data`, and return whether they do."""
        if not self.matches_metadata(entry):
            return False
        found = bytearray(entry.size)
        try:
            equal = system.read_into(below(self.root, entry.path), 0, memoryview(found)) and found == data
        except OSError:
            return False
        if equal:
            self.kept.add(entry.path)
        return equal

    def check_kept(self) -> None:
        """Raise `StorageError` if anything in `kept` has changed since `scan`."""
        for path in self.kept:
            if _Status.at(below(self.root, path)) != self._recorded(path):
                raise self.changed(path)

    def changed(self, path: bytes) -> StorageError:
        return StorageError(
            f"cannot finish {printable(below(self.root, path))}: it was changed during the fetch. "
            "Leave it alone and run the same command."
        )


@contextmanager
def _reading(path: bytes) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        step = next_step(error, "Make it readable")
        raise StorageError(
            f"cannot read {printable(path)}: {cause_of(error)}. {step}, and run the same command."
        ) from None
