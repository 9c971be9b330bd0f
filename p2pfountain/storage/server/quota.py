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
    return _FORMAT.pack(body)


def unframe(data: bytes) -> bytes | None:
    """The body, or None if it is damaged."""
    try:
        return _FORMAT.unpack(data)
    except VersionError as error:
        raise StorageError(
            f"a stored file is of version {error.found}, not {STORE_VERSION}. Upgrade p2pfountain there."
        ) from None


class Ledger:
    """Hold `lock` around any steps that must not be split."""

    def __init__(self, disk: Disk, quota: int) -> None:
        self.disk, self.quota = disk, quota
        self.lock = threading.RLock()
        self._sizes = disk.sizes()
        self.used = sum(self._sizes.values())
        self._drafts = itertools.count()
        self._litter = set(self.names(r"\d+\.draft"))  # drafts that the disk has not yet let go
        self._sweep()

    def names(self, pattern: str) -> list[str]:
        with self.lock:
            return sorted(filter(re.compile(pattern).fullmatch, self._sizes))

    def size(self, name: str) -> int:
        return self._sizes.get(name, 0)

    def note(self, name: str, size: int) -> None:
        with self.lock:
            self.used += size - self._sizes.get(name, 0)
            self._sizes[name] = size

    def check_room(self, more: int) -> None:
        if more > max(free := self.quota - self.used, 0):
            raise StorageError(
                f"its quota of {format_size(self.quota)} is full: this needs {format_size(more)}, and "
                f"{format_size(max(free, 0))} is free. Raise its --quota, or discard something."
            )

    def reserve(self, size: int) -> str:
        """The name of a new draft, which a restart removes."""
        with self.lock:
            self._sweep()
            self.check_room(size)
            names = (f"{number}.draft" for number in self._drafts)
            self.note(name := next(name for name in names if name not in self._litter), size)
            return name

    def drop(self, draft: str) -> None:
        """Never fails: a draft that cannot be removed is tried again with the next one."""
        with self.lock:
            self._litter.add(draft)
            self._sweep()

    def _sweep(self) -> None:
        for name in list(self._litter):
            with contextlib.suppress(StorageError):
                if self.disk.exists(name):
                    self.disk.remove(name)
                self.used -= self._sizes.pop(name, 0)
                self._litter.remove(name)

    def rename(self, draft: str, name: str, size: int) -> None:
        with self.lock:
            try:
                self.disk.rename(draft, name)
            except StorageError:
                if self.disk.exists(name) and not self.disk.exists(draft):  # only the sync failed
                    self.note(name, size)
                raise
            self.used -= self._sizes.pop(draft, 0)
            self.note(name, size)

    def read(self, name: str) -> bytes:
        return self.disk.read(name, 0, self.size(name))

    def replace(self, name: str, data: Buffer) -> None:
        """The caller has checked the room.

        After a crash at any instant, the file is the old one or the new one.
        """
        draft = self.reserve(0)
        try:
            self.disk.write(draft, 0, data)
            self.rename(draft, name, len(data))
        except StorageError:
            self.drop(draft)
            raise

    def remove(self, name: str) -> None:
        with self.lock:
            self.disk.remove(name)
            self.used -= self._sizes.pop(name, 0)
