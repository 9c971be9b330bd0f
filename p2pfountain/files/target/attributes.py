"""The modes, owners and times of what a fetch puts in place.

A file takes the owner, group and access rules of the one that it replaces, and a share's own mode and time
come before those. What the system does not permit is left undone. No file gets a set-id bit, just as the
system clears one when a file is written.
"""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from p2pfountain.files import system
from p2pfountain.formats.entries import FILE_MODE_BITS, Attributes, Entry, Kind

# An id that a user namespace does not map gives EINVAL, and a time that a file system cannot hold EOVERFLOW.
_NOT_PERMITTED = (errno.EPERM, errno.EACCES, errno.EROFS, errno.EOVERFLOW, *system.UNSUPPORTED)
_ACCESS_ACL, _DEFAULT_ACL, _LABEL = "system.posix_acl_access", "system.posix_acl_default", "security.selinux"
# What we need of a staged file to sync it, and of a folder to move things into it.
_NEEDED_OF_FILE, _NEEDED_OF_FOLDER = 0o600 if system.IS_WINDOWS else 0o400, 0o700
_SYMLINKS_HAVE_TIMES = os.utime in os.supports_follow_symlinks
# FAT keeps even seconds.
_TIME_TOLERANCE = 2 * 10**9


def inherit(folder: bytes, staged: bytes) -> None:
    """Make what is created in `staged` get the group and the ACL that it would get in `folder`."""
    if sys.platform == "win32":
        return
    wanted, found = os.lstat(folder), os.lstat(staged)
    if (wanted.st_mode | found.st_mode) & stat.S_ISGID:
        _attempt(lambda: os.chown(staged, -1, wanted.st_gid))
        mode = stat.S_IMODE(found.st_mode) & ~stat.S_ISGID | wanted.st_mode & stat.S_ISGID
        _attempt(lambda: os.chmod(staged, mode))
    _copy_extended(_DEFAULT_ACL, folder, staged)


def before_move(entry: Entry, staged: bytes, old: bytes | None) -> int | None:
    """Give a staged file or symlink its attributes. `old` is the path that it goes to, if that may exist.

    Returns the mode to set after the move, if it is one that would keep us from syncing the file.
    """
    status = system.status_at(old) if old else None
    is_link = entry.kind is Kind.SYMLINK
    if status and (system.kind_of(status) is Kind.SYMLINK if is_link else stat.S_ISREG(status.st_mode)):
        assert old
        mode = _take_group_and_rules(entry, staged, old, status)
    else:
        status = mode = None
    if entry.attributes:
        mode = None if is_link else entry.attributes.mode
        _set_time(staged, entry.attributes, is_link)
    if mode is not None:
        set_mode(staged, mode | _NEEDED_OF_FILE)
    if status and sys.platform != "win32":
        owner = status.st_uid
        _attempt(lambda: os.lchown(staged, owner, -1))  # Last, since the file may then be out of our hands.
    return mode if mode is not None and ~mode & _NEEDED_OF_FILE else None


def open_up(folder: bytes, attributes: Attributes | None = None) -> None:
    """Let us change a folder. With `attributes`, it is from now on as closed to others as they say."""
    if (status := system.status_at(folder)) and system.kind_of(status) is Kind.FOLDER:
        mode = stat.S_IMODE(status.st_mode)
        if (
            wanted := (attributes.mode | mode & stat.S_ISGID if attributes else mode) | _NEEDED_OF_FOLDER
        ) != mode:
            set_mode(folder, wanted)


def apply(path: bytes, attributes: Attributes) -> bool:
    """Give an entry that is in place the share's mode and time. Returns whether it has that mode now."""
    status = os.lstat(path)
    kind, mode = system.kind_of(status), stat.S_IMODE(status.st_mode)
    if status.st_mtime_ns != attributes.modified:
        _set_time(path, attributes, kind is Kind.SYMLINK)
    wanted = attributes.mode | (mode & stat.S_ISGID if kind is Kind.FOLDER else 0)
    if kind is Kind.SYMLINK or mode == wanted:
        return True
    return set_mode(path, wanted) and stat.S_IMODE(os.lstat(path).st_mode) == wanted


def set_mode(path: bytes, mode: int) -> bool:
    return _attempt(lambda: os.chmod(path, mode))


def has_time(modified: int, attributes: Attributes) -> bool:
    return abs(modified - attributes.modified) <= _TIME_TOLERANCE


def _take_group_and_rules(entry: Entry, staged: bytes, old: bytes, status: os.stat_result) -> int | None:
    """Returns the mode that the new file should have."""
    has_group = sys.platform == "win32" or os.lstat(staged).st_gid == status.st_gid
    has_group = has_group or _attempt(lambda: os.lchown(staged, -1, status.st_gid))
    if entry.kind is Kind.SYMLINK:
        return None
    _copy_extended(_LABEL, old, staged)
    # With an ACL, the mode's group bits are its mask, which may allow more than the group had.
    has_rules = _copy_extended(_ACCESS_ACL, old, staged)
    mode = status.st_mode & FILE_MODE_BITS
    if not (has_group and has_rules):
        mode &= ~0o070 | (mode & 0o007) << 3
    # Within a folder the share says whether a file is executable. Those who may read it may then run it.
    if entry.path and bool(mode & stat.S_IXUSR) != (entry.kind is Kind.EXECUTABLE):
        mode = mode & ~0o111 if mode & stat.S_IXUSR else mode | stat.S_IXUSR | (mode & 0o044) >> 2
    return mode


def _copy_extended(name: str, original: bytes, copy: bytes) -> bool:
    """Give `copy` the extended attribute of `original`, or none. Returns whether they are then alike."""
    if sys.platform != "linux":
        return True
    try:
        value = os.getxattr(original, name, follow_symlinks=False)
    except OSError:
        with suppress(OSError):
            os.removexattr(copy, name)
        return True
    return _attempt(lambda: os.setxattr(copy, name, value))


def _set_time(path: bytes, attributes: Attributes, is_link: bool) -> None:
    if _SYMLINKS_HAVE_TIMES or not is_link:
        times = time.time_ns(), attributes.modified
        _attempt(lambda: os.utime(path, ns=times, follow_symlinks=not _SYMLINKS_HAVE_TIMES))


def _attempt(change: Callable[[], None]) -> bool:
    try:
        change()
    except OSError as error:
        if error.errno not in _NOT_PERMITTED:
            raise
        return False
    return True
