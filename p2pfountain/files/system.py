"""Reading, writing, syncing and renaming, on any system. Failures here are still `OSError`s."""

import errno
import io
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from p2pfountain.files import system_linux

# A file may have been swapped for a symlink or a pipe since it was listed: neither follow nor wait.
_SAFE_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
READ = os.O_RDONLY | _SAFE_FLAGS
WRITE = os.O_WRONLY | _SAFE_FLAGS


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


def has_hole(path: bytes, offset: int, length: int) -> bool:
    """Whether either end of a range was never written. False where the system cannot tell."""
    if sys.platform == "win32" or not hasattr(os, "SEEK_HOLE"):
        return False
    descriptor = os.open(path, READ)
    try:
        # Seeking a hole would scan to the end of a full file each time; data is found at once.
        return any(os.lseek(descriptor, at, os.SEEK_DATA) != at for at in (offset, offset + length - 1))
    except OSError as error:
        return error.errno == errno.ENXIO
    finally:
        os.close(descriptor)


def sync(paths: Iterable[bytes]) -> None:
    """Make each of these files and folders durable."""
    for path in paths:
        if sys.platform == "win32" and os.path.isdir(path):
            continue
        descriptor = os.open(path, WRITE if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Some network and FUSE file systems have no such call, which is not a failed write.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
        finally:
            os.close(descriptor)


def rename_new(old: bytes, new: bytes) -> None:
    """Rename, but raise `FileExistsError` rather than replace something."""
    if system_linux.rename_new(old, new):
        return
    if sys.platform == "win32":
        os.rename(old, new)  # It never replaces there.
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


def lock(descriptor: int) -> bool:
    """Take an exclusive lock that ends with the descriptor or the process. False if another holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def unlock(descriptor: int) -> None:
    """Close a lock file. Never fails: it holds no data, and the descriptor is gone even after an error."""
    with suppress(OSError):
        os.close(descriptor)
