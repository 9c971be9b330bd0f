"""What is already under a target's name, and which of its entries can stay. It is only ever read here.

A symlink is never followed, so only what lies in real folders counts.
"""

import os
import stat
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.files.mounts import Mounts
from p2pfountain.files.system import below
from p2pfountain.files.target.attributes import has_time
from p2pfountain.files.tree import NOT_CONTENT
from p2pfountain.formats.entries import FOLDER_MODE_BITS, Entry, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import cause_of, printable

# Bytes, unlike tuples, cost the garbage collector nothing.
_PACKED_STATUS = struct.Struct("IQqIqI")


class _Status(NamedTuple):
    """What tells whether an entry has changed. Inode numbers do not: FUSE and SMB make them up anew."""

    mode: int
    size: int
    changed_seconds: int
    changed_nanoseconds: int
    modified_seconds: int
    modified_nanoseconds: int

    @classmethod
    def of(cls, status: os.stat_result) -> "_Status":
        mode = stat.S_IFLNK if system.kind_of(status) is Kind.SYMLINK else status.st_mode
        return cls(
            mode, status.st_size, *divmod(status.st_ctime_ns, 10**9), *divmod(status.st_mtime_ns, 10**9)
        )


class OldCopy:
    """The files at a target's path before the fetch. It is false if `scan` found nothing there.

    `keeps_modes` tells whether the file system of an entry's path has modes of its own.
    """

    def __init__(self, root: bytes, keeps_modes: Callable[[bytes], bool]) -> None:
        self.root, self._keeps_modes = root, keeps_modes
        self.kept = PathSet()  # files and symlinks that are right, and so stay as they are
        self._seen: dict[bytes, bytes] = {}
        self._devices: dict[bytes, int] = {}  # of the folders
        self._unmatched = PathSet()  # in a folder's listing, and not yet met among the entries

    def scan(self, entries: Iterable[Entry], check_aborted: Callable[[], None]) -> None:
        """Record the status of what is at each entry's path. `check_aborted` raises to stop early."""
        self._record(b"", is_entered=True)
        for entry in entries:
            check_aborted()
            # A listing has the exact spelling, which a look-up by name need not have.
            if entry.path in self._unmatched:
                self._unmatched.discard(entry.path)
                self._record(entry.path, is_entered=entry.kind is Kind.FOLDER)

    def keep_right_empty_entries(self, entries: Iterable[Entry]) -> None:
        """Add to `kept` the empty files and the symlinks that are right."""
        for entry in entries:
            if not entry.size and entry.kind is not Kind.FOLDER and self.matches_metadata(entry):
                self.kept.add(entry.path)

    def is_folder(self, path: bytes) -> bool:
        """Whether this folder of the share is one here too."""
        return path in self._devices

    def has_folder_for(self, path: bytes) -> bool:
        return not path or path.rpartition(b"/")[0] in self._devices

    def boundaries(self, mounts: Mounts) -> list[bytes]:
        """Return the share's folders that are mount points here, or otherwise on a device of their own."""
        listed, devices = set(mounts.listed_below(self.root)), self._devices
        return [p for p in devices if p and (p in listed or devices[p] != devices[p.rpartition(b"/")[0]])]

    def _record(self, path: bytes, *, is_entered: bool) -> None:
        with _reading(whole := below(self.root, path)):
            if not (status := system.status_at(whole)):
                return
            self._seen[path] = _PACKED_STATUS.pack(*_Status.of(status))
            if is_entered and system.kind_of(status) is Kind.FOLDER:
                self._devices[path], prefix = status.st_dev, path + b"/" if path else b""
                for name in os.listdir(whole):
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
        if not stat.S_ISREG(seen.mode) or seen.size != entry.size:
            return False
        # A single file's executable bit is not carried, and a share's own modes are set in place.
        is_alike = bool(seen.mode & stat.S_IXUSR) == (entry.kind is Kind.EXECUTABLE)
        return is_alike or not entry.path or bool(entry.attributes) or not self._keeps_modes(entry.path)

    def first_difference(self, manifest: Manifest, entries: Iterable[Entry]) -> bytes | None:
        """Return the first path at which more than the bytes differ from `entries`, or that is extra."""
        top = [Entry(b"", Kind.FOLDER, attributes=manifest.top)] if manifest.is_folder else []
        for entry in chain(top, entries):
            if not self.matches_metadata(entry) or not self._has_attributes(entry):
                return entry.path
        extra = (path for path in self._unmatched if path.rpartition(b"/")[2] not in NOT_CONTENT)
        return min(extra, default=None)

    def _has_attributes(self, entry: Entry) -> bool:
        """A folder's time is not compared, since any stray file changes it."""
        seen, wanted = self._recorded(entry.path), entry.attributes
        if not seen or not wanted or entry.kind is Kind.SYMLINK:
            return True
        if entry.kind is not Kind.FOLDER and not has_time(seen.modified_seconds * 10**9, wanted):
            return False
        return seen.mode & FOLDER_MODE_BITS == wanted.mode or not self._keeps_modes(entry.path)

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
            with _reading(whole := below(self.root, path)):
                status = system.status_at(whole)
            if not status or _Status.of(status) != self._recorded(path):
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
