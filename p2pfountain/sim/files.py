"""The files of a cluster: a scratch folder, a generated source, and the check of each copy."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from p2pfountain.content.text import printable
from p2pfountain.errors import InputError, StorageError
from p2pfountain.units import format_size

_CHUNK = 1 << 20
_ELSEWHERE = "Use a smaller file or fewer fetchers, or point TMPDIR at another disk."


def size_of(path: Path) -> int:
    name = printable(str(path))
    try:
        status = path.stat()
    except OSError as error:
        kind = StorageError if isinstance(error, PermissionError) else InputError
        raise kind(f"cannot read {name}: {error.strerror}. Check the path.") from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"cannot use {name}: it is not a regular file. Name one file.")
    return status.st_size


@contextmanager
def scratch_folder(room: int) -> Iterator[Path]:
    """A temporary folder with `room` bytes free."""
    with tempfile.TemporaryDirectory(prefix="p2pfountain-cluster-") as folder:
        free = shutil.disk_usage(folder).free
        if free < room:
            raise StorageError(
                f"the copies need {format_size(room)} in {Path(folder).parent}, "
                f"which has {format_size(free)} free. {_ELSEWHERE}"
            )
        yield Path(folder)


async def write_random(path: Path, size: int) -> None:
    try:
        async with await trio.open_file(path, "wb") as file:
            for start in range(0, size, _CHUNK):
                await file.write(os.urandom(min(_CHUNK, size - start)))
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}. {_ELSEWHERE}") from error


async def identical(source: Path, copy: Path) -> bool:
    """Compares bytes, so that the check owes nothing to the hashes that the transfer itself relied on."""
    async with await trio.open_file(source, "rb") as first, await trio.open_file(copy, "rb") as second:
        while (chunk := await first.read(_CHUNK)) == await second.read(_CHUNK):
            if not chunk:
                return True
    return False
