"""Each file's size, times and inode when it was listed, to tell later whether it has changed."""

import heapq
import os
import time
from collections.abc import Iterable
from enum import Enum, auto

from p2pfountain.formats.entries import Entry
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.path_set import PathSet

_SECOND = 1_000_000_000
# A second write within one tick of the clock that stamps files leaves the stamp as it was. Kernels tick
# at least every 16 ms; a file system that keeps whole seconds may, like FAT, keep only the even ones.
_FINE_TICK, _COARSE_TICK = _SECOND // 20, 2 * _SECOND + _SECOND // 20


class Change(Enum):
    NONE = auto()
    TOUCHED = auto()  # only its change time has moved, which a new mode or a new hard link also causes
    WRITTEN = auto()


class Stamps:
    """The stamps of a share's files. Create it before listing them, since it notes the current time."""

    def __init__(self) -> None:
        self._began = time.time_ns()
        self._stamps: dict[bytes, bytes] = {}
        self._fresh = PathSet()

    def add(self, path: bytes, status: os.stat_result) -> None:
        self._stamps[path] = _stamp(status)
        # Where ctime is the time of creation only mtime moves. One set far ahead says nothing of writes.
        modified = status.st_mtime_ns if status.st_mtime_ns < self._began + _COARSE_TICK else 0
        latest = max(status.st_ctime_ns, modified)
        if latest > self._began - (_FINE_TICK if latest % _SECOND else _COARSE_TICK):
            self._fresh.add(path)

    def __contains__(self, path: bytes) -> bool:
        return path in self._stamps

    def newest(self, count: int) -> list[bytes]:
        """Return the files with the latest change times, the latest first."""
        return heapq.nlargest(count, self._stamps, key=lambda path: int(self._stamps[path].split()[2], 16))

    def compare(self, path: bytes, status: os.stat_result) -> Change:
        """The inode number is ignored: FUSE and SMB may give a file a new one at any time."""
        before, now = self._stamps.get(path, b"").split(), _stamp(status).split()
        if before[:2] != now[:2]:
            return Change.WRITTEN
        return Change.NONE if before[2] == now[2] else Change.TOUCHED

    def fingerprint(self, extents: Iterable[tuple[Entry, int, slice]]) -> bytes | None:
        """Return a hash of the stamps of a segment's files, which changes whenever their bytes do.

        Returns None if a file was written so recently that another write might leave its stamp unchanged.
        """
        parts = []
        for entry, offset, part in extents:
            if entry.path in self._fresh or entry.path not in self._stamps:
                return None
            parts.append(b"%b\0%b %d %d\0" % (entry.path, self._stamps[entry.path], offset, part.stop))
        return digest(b"".join(parts))


def _stamp(status: os.stat_result) -> bytes:
    return b"%x %x %x %x" % (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
