"""Checks of a target's path and free space, and the messages for failed writes."""

import errno
import os
import shutil
import stat
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.formats.text import cause_of, printable


def check_place(target: bytes, overwrite: bool) -> bool:
    """Raise `StorageError` if no share could be written to `target`.

    Returns True if it exists and may not be overwritten. It may then still turn out to equal the share.
    """
    start = f"cannot write to {printable(target)}"
    folder = os.path.dirname(target)
    if 0 in target or folder == target:
        raise StorageError(f"{start}: that is not a name in a folder. Choose another path.")
    with suppress(FileNotFoundError, NotADirectoryError):
        mode = os.lstat(target).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode) or stat.S_ISLNK(mode)):
            raise StorageError(f"{start}: it is a device, pipe or socket. Choose another path.")
        if not overwrite:
            if stat.S_ISLNK(mode):
                raise already_exists(target)
            return True
    if not os.path.isdir(folder):
        raise StorageError(f"{start}: there is no folder {printable(folder)}. Make it first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise StorageError(
            f"{start}: writing to {printable(folder)} is not permitted. Choose another folder."
        )
    return False


def check_space(target: bytes, needed: int) -> None:
    space = shutil.disk_usage(os.path.dirname(target))
    # Some FUSE and network file systems report no size at all.
    if space.total and needed > space.free:
        raise StorageError(
            f"cannot write {printable(target)}: not enough space on the device. "
            f"Free {_amount(needed - space.free)} and run the same command."
        )


def already_exists(target: bytes, detail: str = "") -> StorageError:
    return StorageError(
        f"cannot write to {printable(target)}: it already exists{detail}. "
        "Choose another path, or pass --overwrite."
    )


def cannot_write(path: str | bytes, error: OSError, bytes_left: int) -> StorageError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        step = (
            f"Free {_amount(bytes_left) if bytes_left else 'some space'} and run the same command to resume"
        )
    elif error.errno == errno.EFBIG:
        step = "Raise the file size limit and run the same command to resume, or use another file system"
    elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        step = "Allow writing there and run the same command to resume"
    elif error.errno == errno.ENAMETOOLONG:
        step = "Use a shorter path"
    else:
        step = f"{next_step(error, 'Check the folder and the disk')}, and run the same command to resume"
    return StorageError(f"cannot write {printable(path)}: {cause_of(error)}. {step}.")


def _amount(size: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} bytes"
