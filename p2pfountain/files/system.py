"""Reading, writing, syncing and renaming, on any system. Failures here are still `OSError`s."""

import errno
import io
import os
import stat
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from p2pfountain.files import system_linux
from p2pfountain.formats.entries import Kind

# A file may have been swapped for a symlink or a pipe since it was listed: neither follow nor wait.
_SAFE_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
READ = os.O_RDONLY | _SAFE_FLAGS
WRITE = os.O_WRONLY | _SAFE_FLAGS
# What a file system answers to a call that it does not have.
UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY)
# What it answers when nothing is at a path, if no symlink may be followed on the way there.
NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
IS_WINDOWS = os.name == "nt"
_JUNCTION = 0xA0000003  # IO_REPARSE_TAG_MOUNT_POINT
# Windows's ERROR_ACCESS_DENIED and ERROR_SHARING_VIOLATION. An open file, even in a folder, gives either.
IN_USE = (5, 32)
# Seconds. A virus scanner, an indexer or our own reader has most files open only for a moment.
_PAUSES_WHILE_IN_USE = (0.01, 0.03, 0.1, 0.3, 0.5, 1, 1, 2)


def absolute(path: str | os.PathLike[str]) -> Path:
    """Return an absolute path whose last part is a name. Symlinks are resolved only if it ends in `..`."""
    whole = Path(path).absolute()
    if whole.name != "..":
        return whole
    # Left alone, `realpath` would step over a symlink loop or a missing folder.
    os.stat(whole)
    return Path(os.path.realpath(whole))


def below(root: bytes, path: bytes) -> bytes:
    """Join a root and an entry's path. The empty path of a single-file share gives the root itself."""
    return root + b"/" + path if path else root


def kind_of(status: os.stat_result) -> Kind | None:
    """Return the kind of entry that `lstat` found, or None for a pipe, socket or device.

    A junction counts as a symlink, though Windows gives it the mode of a folder.
    """
    mode = status.st_mode
    if stat.S_ISREG(mode):
        return Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE
    if stat.S_ISLNK(mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION:
        return Kind.SYMLINK
    return Kind.FOLDER if stat.S_ISDIR(mode) else None


def status_at(path: bytes) -> os.stat_result | None:
    """Return the `lstat` of `path`, or None if nothing is there."""
    try:
        return os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def kind_at(path: bytes) -> Kind | None:
    return kind_of(status) if (status := status_at(path)) else None


def read_into(path: bytes, offset: int, out: memoryview) -> bool:
    """Fill `out` from `offset` on. False if the file ends too soon."""
    descriptor = os.open(path, READ)
    try:
        if offset:
            os.lseek(descriptor, offset, os.SEEK_SET)
        while out:
            if sys.platform == "win32":
                count = io.FileIO(descriptor, closefd=False).readinto(out)
            else:
                count = os.readv(descriptor, [out])
            if not count:
                return False
            out = out[count:]
        return True
    finally:
        os.close(descriptor)


def write_at(descriptor: int, offset: int, data: memoryview) -> None:
    """Write all of `data` through a descriptor that was just opened."""
    if offset:
        os.lseek(descriptor, offset, os.SEEK_SET)
    while data:
        data = data[os.write(descriptor, data) :]


def is_hole(path: bytes, offset: int, length: int) -> bool:
    """Whether none of a range was ever written. False where the system cannot tell."""
    if sys.platform == "win32" or not hasattr(os, "SEEK_HOLE"):
        return False
    descriptor = os.open(path, READ)
    try:
        # Seeking a hole would scan to the end of a full file each time; data is found at once.
        return os.lseek(descriptor, offset, os.SEEK_DATA) >= offset + length
    except OSError as error:
        return error.errno == errno.ENXIO
    finally:
        os.close(descriptor)


def sync(paths: Iterable[bytes]) -> None:
    """Make each of these files and folders durable. They must be on one drive."""
    remaining = (path for path in paths if not (IS_WINDOWS and os.path.isdir(path)))
    following = next(remaining, None)
    while (path := following) is not None:
        following = next(remaining, None)
        descriptor = os.open(path, WRITE if IS_WINDOWS else os.O_RDONLY)
        try:
            sync_open(descriptor, flush_drive=following is None)
        finally:
            os.close(descriptor)


def sync_open(descriptor: int, *, data_only: bool = False, flush_drive: bool = True) -> None:
    """Make an open file durable.

    On macOS `fsync` leaves the data in the drive's cache. Emptying that is slow, and covers every file that
    was synced before, so of several files only the last needs `flush_drive`.
    """
    if flush_drive and not IS_WINDOWS:
        import fcntl

        if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
            try:
                fcntl.fcntl(descriptor, full_sync)
                return
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
    try:
        (getattr(os, "fdatasync", os.fsync) if data_only else os.fsync)(descriptor)
    except OSError as error:
        # Some network and FUSE file systems have no such call, which is not a failed write.
        if error.errno not in UNSUPPORTED:
            raise


def replace(old: str | bytes | Path, new: str | bytes | Path) -> None:
    """Rename, replacing any file that has the new name."""
    when_not_in_use(lambda: os.replace(old, new))


def when_not_in_use(change: Callable[[], None]) -> None:
    """Call `change`, and again for some seconds while Windows refuses it because a file is open."""
    for pause in _PAUSES_WHILE_IN_USE:
        try:
            return change()
        except PermissionError as error:
            if getattr(error, "winerror", None) not in IN_USE:
                raise
        time.sleep(pause)
    return change()


def rename_new(old: bytes, new: bytes) -> None:
    """Rename, but raise `FileExistsError` rather than replace something."""
    if system_linux.rename_new(old, new):
        return
    if IS_WINDOWS:
        when_not_in_use(lambda: os.rename(old, new))  # It never replaces there.
        return
    if not os.path.isdir(old):
        try:
            os.link(old, new)
        except OSError:
            pass  # The name is taken, as is seen below, or the file system has no hard links.
        else:
            os.unlink(old)
            return
    # A folder can replace nothing but an empty folder, so for it the race after this check loses no data.
    if os.path.lexists(new):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), new)
    os.rename(old, new)
