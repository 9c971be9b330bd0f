"""Moving a tree over another, and removing one. No symlink is followed. Failures are still `OSError`s."""

import errno
import os
import shutil
from contextlib import suppress

from p2pfountain.files import system
from p2pfountain.files.system import below, kind_at
from p2pfountain.formats.entries import FILE_KINDS, Kind

_DRAFT = b".p2pfountain-draft"


def move_over(new: bytes, old: bytes, *, replace: bool = True) -> None:
    """Merge `new` into `old` by renaming. Each file, and each new folder, appears atomically.

    Without `replace`, anything but a folder that is in the way raises `FileExistsError`. What cannot be
    renamed, as across a project quota or between the branches of a union mount, is copied.
    """
    kind, old_kind = kind_at(new), kind_at(old)
    if kind is old_kind is Kind.FOLDER:
        for name in os.listdir(new):
            move_over(below(new, name), below(old, name), replace=replace)
        return
    if replace and old_kind is Kind.FOLDER:
        os.rmdir(old)
    elif replace and kind is Kind.FOLDER and os.path.lexists(old):
        os.unlink(old)
    rename = system.replace if replace else system.rename_new
    try:
        rename(new, old)
    except OSError as error:
        if error.errno == errno.EXDEV and kind is Kind.FOLDER:
            os.mkdir(old)
            _copy_metadata(new, old)
            move_over(new, old, replace=replace)
        elif error.errno == errno.EXDEV:
            draft = below(os.path.dirname(old), _DRAFT)
            try:
                _copy(new, draft)
                rename(draft, old)
            finally:
                remove(draft)
            os.unlink(new)
        elif error.errno == errno.EBUSY and replace and kind in FILE_KINDS:
            # A file that is itself a mount point, as containers have, can only be written in place.
            shutil.copyfile(new, old)
            system.sync([old])
            os.unlink(new)
        else:
            raise


def remove(path: bytes) -> None:
    """Remove a file, a symlink or a tree, if it is there."""
    try:
        if kind_at(path) is Kind.FOLDER:
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        error.filename = path  # `rmtree` gives only the last name, or a descriptor.
        raise


def _copy(original: bytes, copy: bytes) -> None:
    remove(copy)
    if kind_at(original) is Kind.SYMLINK:
        os.symlink(os.readlink(original), copy)
        return
    os.close(os.open(copy, system.WRITE | os.O_CREAT | os.O_EXCL, 0o600))
    shutil.copyfile(original, copy)
    _copy_metadata(original, copy)
    system.sync([copy])


def _copy_metadata(original: bytes, copy: bytes) -> None:
    status = os.stat(original)
    with suppress(OSError):
        shutil.copystat(original, copy)
    with suppress(OSError, AttributeError):
        os.chown(copy, status.st_uid, status.st_gid)
