"""What would keep an update from replacing or removing an entry of an older copy, found beforehand."""

import errno
import os
import re
import stat
import sys
from collections.abc import Container
from contextlib import suppress
from functools import cache

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.mounts import Mounts
from p2pfountain.files.system import below
from p2pfountain.files.target.place import is_writable
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.text import printable

_CAP_FOWNER = 3
_ALLOW = "Allow writing there and run the same command, or choose another path"


class Obstacles:
    """Checks of the entries below `root`, whose parents must be real folders.

    `opened` has the folders that the update will make writable if they are ours. `retained` has those that
    `--delete` will not empty, and is None without it.
    """

    def __init__(self, root: bytes, opened: Container[bytes], retained: Container[bytes] | None) -> None:
        self._root, self._opened, self._retained = root, opened, retained
        self._mounts = Mounts()
        self._listed = frozenset(self._mounts.listed_below(root))
        self._folders: dict[bytes, tuple[bool, os.stat_result]] = {}

    def to_writing(self, entry: Entry) -> StorageError | None:
        path = below(self._root, entry.path)
        status = system.status_at(path)
        is_folder = status and system.kind_of(status) is Kind.FOLDER
        if entry.path in self._listed or ((is_folder or not entry.path) and self._mounts.is_boundary(path)):
            if is_folder or entry.kind in (Kind.FOLDER, Kind.SYMLINK):
                cause = "it is a mount point, and the share has another kind of entry there"
                return _error("overwrite", path, f"{cause}. Unmount it, or choose another path")
            return None if os.access(path, os.W_OK) else _error("write", path, f"permission denied. {_ALLOW}")
        if is_folder and (self._retained is None or entry.path in self._retained) and os.listdir(path):
            step = "pass --delete" if self._retained is None else "choose another path"
            cause = "it is a folder that is not empty, and the share has a file there"
            return _error("overwrite", path, f"{cause}. Move it away, or {step}")
        # Its work would be staged at the top of the mount that it is in.
        mount = max((point for point in self._listed if entry.path.startswith(point + b"/")), default=None)
        if mount and not is_writable(top := below(self._root, mount)) and not _is_read_only(top):
            return _error(
                "write", path, f"permission denied for the top of its mount, {printable(top)}. {_ALLOW}"
            )
        return self._to_changing("write", entry.path, status)

    def to_removing(self, path: bytes) -> StorageError | None:
        return self._to_changing("delete", path, system.status_at(below(self._root, path)))

    def _to_changing(self, verb: str, relative: bytes, status: os.stat_result | None) -> StorageError | None:
        path = below(self._root, relative)
        folder = os.path.dirname(path)
        if folder not in self._folders:
            self._folders[folder] = self._look_at(
                folder, bool(relative) and relative.rpartition(b"/")[0] in self._opened
            )
        writable, holder = self._folders[folder]
        if not writable:
            cause = "read-only file system" if _is_read_only(folder) else "permission denied"
            return _error(verb, path, f"{cause} for its folder. {_ALLOW}")
        if status is None or sys.platform == "win32":
            return None
        if (
            holder.st_mode & stat.S_ISVTX
            and os.geteuid() not in (status.st_uid, holder.st_uid)
            and not _acts_as_owner()
        ):
            return _error(verb, path, "it is another user's, in a sticky folder. Choose another path")
        if stat.S_ISREG(status.st_mode) and _is_immutable(path):
            return _error(verb, path, "it is immutable. Clear that flag (chattr -i), or choose another path")
        return None

    def _look_at(self, folder: bytes, is_opened: bool) -> tuple[bool, os.stat_result]:
        status = os.stat(folder)
        is_ours = sys.platform == "win32" or status.st_uid == os.geteuid()
        return is_writable(folder) or (is_opened and is_ours and not _is_read_only(folder)), status


@cache
def _acts_as_owner() -> bool:
    """Whether we may treat any file as our own, which on Linux takes CAP_FOWNER and not the user root."""
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        if found := re.search(rb"CapEff:\s*(\w+)", status.read()):
            return bool(int(found[1], 16) >> _CAP_FOWNER & 1)
    return sys.platform == "win32" or os.geteuid() == 0


def _is_read_only(folder: bytes) -> bool:
    return sys.platform != "win32" and bool(os.statvfs(folder).f_flag & os.ST_RDONLY)


def _is_immutable(path: bytes) -> bool:
    """Unlike a read-only mode, this flag keeps a file from being replaced. The error tells them apart."""
    if os.access(path, os.W_OK):
        return False
    try:
        os.close(os.open(path, system.WRITE))
    except OSError as error:
        return error.errno == errno.EPERM
    return False


def _error(verb: str, path: bytes, words: str) -> StorageError:
    return StorageError(f"cannot {verb} {printable(path)}: {words}.")
