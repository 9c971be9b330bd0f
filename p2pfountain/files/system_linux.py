"""Linux calls that `os` lacks. Each returns False where it is unavailable, and the caller falls back."""

import errno
import os
import sys
from functools import cache
from typing import Any

_AT_FDCWD = -100
_RENAME_NOREPLACE = 1
_SYNC_FILE_RANGE_WRITE = 2
# Old kernels, some file systems, and sandboxes that filter system calls.
_UNSUPPORTED = (errno.ENOSYS, errno.EINVAL, errno.ENOTSUP, errno.EPERM)


def start_write_back(descriptor: int, offset: int, length: int) -> bool:
    """Start writing a range to the disk, without waiting and without dropping it from the cache."""
    return _call("sync_file_range", "iqqi", descriptor, offset, length, _SYNC_FILE_RANGE_WRITE)


def sync_file_system(descriptor: int) -> bool:
    """Sync all of the file system. Reports the writes that failed since the descriptor was opened."""
    return _call("syncfs", "i", descriptor)


def rename_new(old: bytes, new: bytes) -> bool:
    return _call("renameat2", "isisi", _AT_FDCWD, old, _AT_FDCWD, new, _RENAME_NOREPLACE)


def _call(name: str, signature: str, *arguments: int | bytes) -> bool:
    function = _function(name, signature)
    if function is None:
        return False
    if function(*arguments) == 0:
        return True
    import ctypes

    number = ctypes.get_errno()
    if number in _UNSUPPORTED:
        return False
    raise OSError(number, os.strerror(number))


@cache
def _function(name: str, signature: str) -> Any:
    if sys.platform != "linux" or os.environ.get("P2PFOUNTAIN_PORTABLE"):
        return None
    try:
        import ctypes

        function = getattr(ctypes.CDLL(None, use_errno=True), name)
    except (ImportError, OSError, AttributeError):
        return None
    types = {"i": ctypes.c_int, "q": ctypes.c_int64, "s": ctypes.c_char_p}
    function.argtypes = [types[letter] for letter in signature]
    return function
