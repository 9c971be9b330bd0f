"""Whether a file system has room for what is to be fetched, as far as it says."""

import os
import shutil
import sys

from p2pfountain.errors import StorageError
from p2pfountain.formats.text import printable

_OVERRIDE = "If the device reports too little, pass --no-space-check."


def check_space(folder: bytes, target: bytes, size: int, files: int) -> None:
    """Refuse `target` if the file system of `folder` cannot take `size` more bytes in `files` more files."""
    start, space = f"cannot write {printable(target)}", shutil.disk_usage(folder)
    # Some FUSE and network file systems report no size at all.
    if space.total and size > space.free:
        if size > space.total:
            step = f"It needs {amount(size)} and the whole device has {amount(space.total)}: choose another"
        else:
            step = f"Free {amount(size - space.free)} and run the same command"
        raise StorageError(f"{start}: not enough space on the device. {step}. {_OVERRIDE}")
    if sys.platform != "win32":
        status = os.statvfs(folder)
        if status.f_files and 0 < status.f_favail < files:
            raise StorageError(
                f"{start}: no space left on the device for {files:,} more files, "
                f"only for {status.f_favail:,}. Remove some, or choose another. {_OVERRIDE}"
            )


def amount(size: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} bytes"
