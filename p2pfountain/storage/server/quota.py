"""A node's stored files, counted against its quota. A file gets its name only when it is whole and synced."""

import contextlib
import itertools
import re
import threading

from p2pfountain.errors import StorageError
from p2pfountain.files.disk import Disk
from p2pfountain.files.records import FILE_OVERHEAD, FileFormat, VersionError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.units import format_size

STORE_VERSION = 1
_FORMAT = FileFormat(b"p2pfkeep", STORE_VERSION)
FRAME_SIZE = FILE_OVERHEAD


def frame(body: bytes) -> bytes:
    """`body` with the header and checksum of a stored file."""
    return _FORMAT.pack(body)


def unframe(data: bytes) -> bytes | None:
    """The body of a stored file, or None if it is damaged."""
    try:
        return _FORMAT.unpack(data)
    except VersionError as error:
        raise StorageError(
            f"a stored file is of version {error.found}, not {STORE_VERSION}. Upgrade p2pfountain there."
        ) from None


class Quota:
    """The sizes of the files on `disk`, which may add up to `limit` bytes.

    Jobs share it. Hold `lock` around any steps that must not be split.
    """

    def __init__(self, disk: Disk, limit: int) -> None:
        self.disk, self.limit = disk, limit
        self.lock = threading.RLock()
        self._sizes = disk.sizes()
        self.used = sum(self._sizes.values())
        self._drafts = itertools.count()
        self._undeleted = set(self.names(r"\d+\.draft"))  # drafts that are still to be removed
        self._sweep()

    def names(self, pattern: str) -> list[str]:
        with self.lock:
            return sorted(filter(re.compile(pattern).fullmatch, self._sizes))

    def size(self, name: str) -> int:
        return self._sizes.get(name, 0)

    def set_size(self, name: str, size: int) -> None:
        with self.lock:
            self.used += size - self._sizes.get(name, 0)
            self._sizes[name] = size

    def check_room(self, more: int) -> None:
        """Raise StorageError unless `more` bytes fit."""
        if more > max(free := self.limit - self.used, 0):
            raise StorageError(
                f"its quota of {format_size(self.limit)} is full: this needs {format_size(more)}, and "
                f"{format_size(max(free, 0))} is free. Raise its --quota, or discard something."
            )

    def reserve(self, size: int) -> str:
        """Count `size` bytes for a new draft, and return its name. A restart removes drafts."""
        with self.lock:
            self._sweep()
            self.check_room(size)
            names = (f"{number}.draft" for number in self._drafts)
            self.set_size(name := next(name for name in names if name not in self._undeleted), size)
            return name

    def drop(self, draft: str) -> None:
        """Remove a draft. If the disk refuses, that is tried again with the next draft."""
        with self.lock:
            self._undeleted.add(draft)
            self._sweep()

    def _sweep(self) -> None:
        for name in list(self._undeleted):
            with contextlib.suppress(StorageError):
                if self.disk.exists(name):
                    self.disk.remove(name)
                self.used -= self._sizes.pop(name, 0)
                self._undeleted.remove(name)

    def rename(self, draft: str, name: str, size: int) -> None:
        with self.lock:
            try:
                self.disk.rename(draft, name)
            except StorageError:
                if self.disk.exists(name) and not self.disk.exists(draft):  # only the sync failed
                    self.set_size(name, size)
                raise
            self.used -= self._sizes.pop(draft, 0)
            self.set_size(name, size)

    def read(self, name: str) -> bytes:
        return self.disk.read(name, 0, self.size(name))

    def replace(self, name: str, data: Buffer) -> None:
        """Write a whole file, for which the caller has checked the room.

        After a crash at any instant, the file is the old one or the new one.
        """
        draft = self.reserve(0)
        try:
            self.disk.write(draft, 0, data)
            self.rename(draft, name, len(data))
        except Exception:
            self.drop(draft)
            raise

    def remove(self, name: str) -> None:
        with self.lock:
            self.disk.remove(name)
            self.used -= self._sizes.pop(name, 0)
