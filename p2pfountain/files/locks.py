"""Exclusive locks on open files, which end with the process. Failures here are still `OSError`s."""

import errno
import logging
import os
import socket
import sys
from contextlib import suppress

from p2pfountain.files.system import UNSUPPORTED
from p2pfountain.formats.text import printable

# By descriptor, the sockets that stand in for the locks of a file system that has none.
_substitutes: dict[int, socket.socket] = {}


def lock(descriptor: int, folder: str | bytes) -> bool:
    """Lock a file of `folder`. Returns False if another holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        # NFS with no lock daemon, and Lustre mounted with `noflock`.
        if error.errno not in (errno.ENOLCK, *UNSUPPORTED):
            raise
        if sys.platform == "linux" and not _lock_on_this_machine(descriptor):
            return False
        logging.getLogger("p2pfountain").warning(
            "cannot lock %s: its file system has no locks. See that no other %s uses it meanwhile.",
            printable(folder),
            "machine" if sys.platform == "linux" else "p2pfountain",
        )
    return True


def unlock(descriptor: int) -> None:
    """Close a lock file. Never fails: it holds no data, and the descriptor is gone even after an error."""
    if substitute := _substitutes.pop(descriptor, None):
        substitute.close()
    with suppress(OSError):
        os.close(descriptor)


def _lock_on_this_machine(descriptor: int) -> bool:
    """Bind an abstract socket that is named after the file. Like a lock, it goes when the process does."""
    status, substitute = os.fstat(descriptor), socket.socket(socket.AF_UNIX)
    try:
        substitute.bind(f"\0p2pfountain-lock-{status.st_dev}-{status.st_ino}")
    except OSError as error:
        substitute.close()
        return error.errno != errno.EADDRINUSE
    _substitutes[descriptor] = substitute
    return True
