"""Putting a finished share over an older copy.

Only what the share names is replaced. A symlink in the older copy is replaced, never followed.
"""

import os
import stat
from collections.abc import Iterable

from p2pfountain.errors import StorageError
from p2pfountain.files.system import below
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import printable


def check_replaceable(entries: Iterable[Entry], target: bytes) -> None:
    """Refuse if a file or symlink of the share would take the place of a folder with something in it."""
    if not _is_folder(target):
        return
    merged = PathSet([b""])
    for entry in entries:
        path = below(target, entry.path)
        if entry.path.rpartition(b"/")[0] not in merged or not _is_folder(path):
            continue
        if entry.kind is Kind.FOLDER:
            merged.add(entry.path)
        elif os.listdir(path):
            raise StorageError(
                f"cannot overwrite {printable(path)}: it is a folder that is not empty, and the share has "
                "a file there. Move it away, or choose another path."
            )


def move_over(new: bytes, old: bytes) -> None:
    """Merge `new` into `old` by renaming. Each file, and each new folder, appears atomically."""
    new_is_folder, old_is_folder = _is_folder(new), _is_folder(old)
    if new_is_folder and old_is_folder:
        for name in os.listdir(new):
            move_over(below(new, name), below(old, name))
        return
    if old_is_folder:
        os.rmdir(old)
    elif new_is_folder and os.path.lexists(old):
        os.unlink(old)
    os.replace(new, old)


def _is_folder(path: bytes) -> bool:
    try:
        return stat.S_ISDIR(os.lstat(path).st_mode)
    except FileNotFoundError:
        return False
