"""What a file system can do, found by trying it in a folder of ours, since it depends on the mount."""

import errno
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from p2pfountain.files import system
from p2pfountain.files.system import below

# How file systems refuse a name: exFAT through FUSE says that there is no such file.
BAD_NAME = (errno.EINVAL, errno.EILSEQ, errno.ENOENT, errno.ENAMETOOLONG)
_REFUSED = (errno.EPERM, errno.EACCES, errno.EIO, *system.UNSUPPORTED)
# Every file system holds a file of this size.
_SMALL = (1 << 31) - 1


def is_found_as(folder: bytes, name: bytes, spelling: bytes) -> bool:
    """Whether a file can be made as `name`, and is then found as `spelling`."""
    try:
        with _trial_file(folder, name):
            return os.path.lexists(below(folder, spelling))
    except OSError as error:
        if error.errno in BAD_NAME:
            return False
        raise


def keeps_modes(folder: bytes) -> bool:
    with _trial_file(folder) as path:
        try:
            for mode in 0o600, 0o750:
                os.chmod(path, mode)
                if stat.S_IMODE(os.stat(path).st_mode) != mode:
                    return False
        except OSError as error:
            if error.errno not in _REFUSED:
                raise
            return False
    return True


def has_symlinks(folder: bytes) -> bool:
    try:
        os.symlink(b"probe", below(folder, b"symlink"))
    except OSError as error:
        if error.errno not in _REFUSED:
            raise
        return False
    os.unlink(below(folder, b"symlink"))
    return True


def size_obstacle(folder: bytes, size: int) -> str | None:
    """Return why no file of `size` bytes can be written, and what to do about it, or None if one can."""
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and size > limit:
            return "for the limit on file sizes. Raise that (ulimit -f) and run the same command"
    if size > _SMALL:
        with _trial_file(folder) as path, open(path, "rb", buffering=0) as file:
            try:
                # Linux refuses to seek past the largest size, and unlike a write that takes no space.
                file.seek(size)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                return "for this file system. Fetch to another, or leave it out with --exclude"
    return None


@contextmanager
def _trial_file(folder: bytes, name: bytes = b"probe") -> Iterator[bytes]:
    os.close(os.open(path := below(folder, name), system.WRITE | os.O_CREAT, 0o600))
    try:
        yield path
    finally:
        with suppress(FileNotFoundError):
            os.unlink(path)
