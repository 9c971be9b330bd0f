"""Reading below a root without passing through a symlink, even one that took a folder's place just now.

Each folder is opened from its parent's descriptor. Windows cannot do that, so there each is checked first.
"""

import errno
import heapq
import io
import os
import stat
import sys
from collections.abc import Callable, Iterator
from typing import Self

from p2pfountain.files.system import READ, below, kind_at, kind_of, when_not_in_use
from p2pfountain.formats.entries import Kind

# The folder in which a fetch keeps its work, where that has to be inside the target.
STAGING_NAME = b".p2pfountain-work"
# The same for the records of a channel that is followed there.
CHANNEL_RECORDS_NAME = b".p2pfountain-channel"
# Names at the top of a tree, or of a mount in it, that are no part of a copy.
NOT_CONTENT = (STAGING_NAME, CHANNEL_RECORDS_NAME, b"lost+found")

_BY_DESCRIPTOR = os.open in os.supports_dir_fd
_FOLDER = READ | getattr(os, "O_DIRECTORY", 0)
# A descriptor is listed as text, from which some legacy encodings do not give the same bytes back.
_TEXT_KEEPS_BYTES = sys.getfilesystemencoding() == "utf-8"
# One sort holds the GIL throughout, about a second for each million names, so longer lists are merged.
_SORT_RUN = 1 << 16


class Tree:
    """A handle on the files below `root`, for one thread.

    It keeps the latest folder open until the `with` block ends. Paths are relative to `root`. Failures are
    `OSError`s, and `latest` is the path that they are about.
    """

    def __init__(self, root: bytes) -> None:
        self._root = root
        self._folder: bytes | None = None
        self._descriptor: int | None = None
        self.latest = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._hold(None)

    def walk(
        self,
        enter: Callable[[bytes], bool] = lambda folder: True,
        skip: Callable[[bytes], object] = lambda path: False,
        on_error: Callable[[bytes, OSError], None] | None = None,
    ) -> Iterator[tuple[bytes, os.stat_result]]:
        """Yield the path and `lstat` of everything below the root, in manifest order.

        A folder is listed only if `enter` accepts its path. That is asked after the folder was yielded,
        so the caller may remove it first. A path that `skip` accepts is not even looked at. An `OSError` has
        the whole path as its `filename`; with `on_error`, one below the root ends only that entry.
        """
        try:
            waiting = self._children(b"")
            while waiting:
                path = waiting.pop()
                if skip(path):
                    continue
                try:
                    status = self.status(path)
                    yield path, status
                    if kind_of(status) is Kind.FOLDER and enter(path):
                        waiting += self._children(path)
                except OSError as error:
                    if not on_error:
                        raise
                    on_error(path, error)
        except OSError as error:
            error.filename = below(self._root, self.latest)
            raise

    def status(self, path: bytes) -> os.stat_result:
        return os.lstat(self._reach(path), dir_fd=self._descriptor)

    def link_target(self, path: bytes) -> bytes:
        return os.readlink(self._reach(path), dir_fd=self._descriptor)

    def remove(self, path: bytes, is_folder: bool) -> None:
        """Remove a file, a symlink or an empty folder."""
        name, remove = self._reach(path), os.rmdir if is_folder else os.unlink
        when_not_in_use(lambda: remove(name, dir_fd=self._descriptor))

    def read_into(self, path: bytes, offset: int, out: memoryview) -> bool:
        """Fill `out` from `offset` on. False if the file ends too soon, or is no longer a plain file."""
        name = self._reach(path)
        if not _BY_DESCRIPTOR:
            _refuse_link(name)
        descriptor = os.open(name, READ, dir_fd=self._descriptor)
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                return False
            if offset:
                os.lseek(descriptor, offset, os.SEEK_SET)
            read = getattr(os, "readv", _read_first)
            while out and (count := read(descriptor, [out])):
                out = out[count:]
            return not out
        finally:
            os.close(descriptor)

    def _children(self, folder: bytes) -> list[bytes]:
        self.latest = folder
        self._enter(folder)
        by_path = self._descriptor is None or not _TEXT_KEEPS_BYTES
        names = os.listdir(below(self._root, folder) if by_path else self._descriptor)
        prefix = folder and folder + b"/"
        paths = [prefix + os.fsencode(name) for name in names]
        runs = [sorted(paths[at : at + _SORT_RUN], reverse=True) for at in range(0, len(paths), _SORT_RUN)]
        return runs[0] if len(runs) == 1 else list(heapq.merge(*runs, reverse=True))

    def _reach(self, path: bytes) -> bytes:
        """Open the folder of `path`, and return the name to use with that folder's descriptor."""
        self.latest = path
        if not path:
            self._hold(None)
            return self._root
        folder, _, name = path.rpartition(b"/")
        self._enter(folder)
        return name if _BY_DESCRIPTOR else below(self._root, path)

    def _enter(self, folder: bytes) -> None:
        if folder == self._folder:
            return
        parent, _, name = folder.rpartition(b"/")
        if _BY_DESCRIPTOR and folder and parent == self._folder:
            steps = [name]
        else:
            self._hold(None)
            steps = [self._root, *filter(None, folder.split(b"/"))]
        for count, step in enumerate(steps, 1):
            if _BY_DESCRIPTOR:
                self._hold(os.open(step, _FOLDER, dir_fd=self._descriptor))
            else:
                _refuse_link(b"/".join(steps[:count]))
        self._folder = folder

    def _hold(self, descriptor: int | None) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._folder, self._descriptor = None, descriptor


def is_vacant(folder: bytes) -> bool:
    """Whether a folder is empty, but for what a new file system or an unfinished fetch has in it."""
    with os.scandir(folder) as found:
        return all(item.name in NOT_CONTENT for item in found)


def _read_first(descriptor: int, buffers: list[memoryview]) -> int:
    return io.FileIO(descriptor, closefd=False).readinto(buffers[0]) or 0


def _refuse_link(path: bytes) -> None:
    if kind_at(path) is Kind.SYMLINK:
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)
