"""The messages for a target that is taken, and for failed writes. None advises a rerun that must fail."""

import errno

from p2pfountain.errors import FountainError, StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.files.target.staging.space import amount
from p2pfountain.formats.text import cause_of, printable

_RESUME = "run the same command to resume"


def already_exists(target: bytes, detail: str, otherwise: str) -> StorageError:
    """`otherwise` is what would succeed besides another path, if anything."""
    return StorageError(
        f"cannot write to {printable(target)}: it already exists{detail}. "
        f"Choose another path{f', or {otherwise}' if otherwise else ''}."
    )


def differs(target: bytes, path: bytes, otherwise: str) -> StorageError:
    """`path` is the entry at which the target differs from the share, or empty."""
    where = f" at {printable(path)}" if path else ""
    return already_exists(target, f", and differs from the share{where}", otherwise)


def stopped(target: bytes) -> FountainError:
    return FountainError(f"the fetch to {printable(target)} was stopped")


def cannot_write(path: str | bytes, error: OSError, bytes_left: int) -> StorageError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        step = f"Free {amount(bytes_left) if bytes_left else 'some space'} and {_RESUME}"
    elif error.errno == errno.EFBIG:
        step = f"Raise the file size limit and {_RESUME}, or use another file system"
    elif getattr(error, "winerror", None) in system.IN_USE:
        step = f"Close any program that has it open, check its permissions, and {_RESUME}"
    elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        step = f"Allow writing there and {_RESUME}"
    elif error.errno == errno.ENAMETOOLONG:
        step = "Use a shorter path"
    elif error.errno in (errno.EILSEQ, errno.EXDEV, errno.EMLINK, *system.UNSUPPORTED):
        step = "Fetch to another file system"
    else:
        step = f"{next_step(error, 'Check the folder and the disk')}, and {_RESUME}"
    return StorageError(f"cannot write {printable(path)}: {cause_of(error)}. {step}.")


def cannot_serve(path: bytes, cause: str, error: OSError | None = None) -> StorageError:
    step = next_step(error, "Fetch it again") if error else "Fetch it again"
    return StorageError(f"cannot serve {printable(path)}: {cause}. {step}.")
