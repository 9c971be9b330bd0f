"""The files of a cluster: room for them, a generated source, and the check of each copy."""

import os
import shutil
import stat
from pathlib import Path

import trio

from p2pfountain.errors import StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.files.tree import Tree
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.units import format_size

_CHUNK = 1 << 20
_NO_ROOM_ADVICE = "Use less data or fewer copies, or point TMPDIR at another disk."


def require_room(folder: Path, room: int) -> None:
    try:
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise StorageError(
            f"cannot use {printable(str(folder))}: {cause_of(error)}. Point TMPDIR at another folder."
        ) from error
    if free < room:
        raise StorageError(
            f"the copies need {format_size(room)} in {printable(str(folder))}, "
            f"which has {format_size(free)} free. {_NO_ROOM_ADVICE}"
        )


async def write_random(path: Path, size: int) -> None:
    try:
        async with await trio.open_file(path, "wb") as file:
            for start in range(0, size, _CHUNK):
                await file.write(os.urandom(min(_CHUNK, size - start)))
    except OSError as error:
        raise StorageError(
            f"cannot write {printable(str(path))}: {cause_of(error)}. {_NO_ROOM_ADVICE}"
        ) from error


async def identical(source: Path, copy: Path) -> bool:
    """Return whether two files or trees are equal, by their bytes and not by the transfer's hashes."""
    try:
        return await trio.to_thread.run_sync(_same, source, copy)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
    except OSError as error:
        step = next_step(error, "Make it readable")
        raise StorageError(
            f"cannot compare {printable(str(source))} with a copy: {cause_of(error)}. {step}."
        ) from error


def _same_file(source: Path, copy: Path) -> bool:
    with source.open("rb") as first, copy.open("rb") as second:
        while (chunk := first.read(_CHUNK)) == second.read(_CHUNK):
            if not chunk:
                return True
            trio.from_thread.check_cancelled()
    return False


def _same(source: Path, copy: Path) -> bool:
    if not source.is_dir():
        return _same_file(source, copy)
    listing = _list_tree(source)
    return listing == _list_tree(copy) and all(_same_file(source / name, copy / name) for name in listing[0])


def _list_tree(root: Path) -> tuple[set[str], set[str], dict[str, bytes]]:
    """The files, the folders, and each symlink's target."""
    files, folders, links = set(), set(), {}
    with Tree(os.fsencode(os.path.realpath(root))) as tree:
        for path, status in tree.walk():
            if stat.S_ISLNK(status.st_mode):
                links[os.fsdecode(path)] = tree.link_target(path)
            elif stat.S_ISDIR(status.st_mode):
                folders.add(os.fsdecode(path))
            elif stat.S_ISREG(status.st_mode):
                files.add(os.fsdecode(path))
    return files, folders, links
