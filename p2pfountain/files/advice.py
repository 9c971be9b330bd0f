"""The next step that an error message gives, for causes that mean the same whatever was being done."""

import errno

_SPACE = "Free some space on that disk"
_OPEN_FILES = "Raise the limit on open files (ulimit -n)"
_STEPS = {
    errno.ENOSPC: _SPACE,
    errno.EDQUOT: _SPACE,
    errno.EMFILE: _OPEN_FILES,
    errno.ENFILE: _OPEN_FILES,
    errno.ENOMEM: "Free some memory",
    errno.ELOOP: "Check the symlinks in the path",
    errno.ENAMETOOLONG: "Use a shorter path",
    errno.EIO: "Check the disk",
}


def next_step(error: OSError, otherwise: str) -> str:
    """Return an instruction, with no full stop, that removes the cause of `error`, or else `otherwise`."""
    return _STEPS.get(error.errno or 0, otherwise)
