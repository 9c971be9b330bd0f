"""The folder in which a node keeps blocks for its cluster.

Whatever a call has changed is synced when it returns.
"""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.files.state import StateFolder
from p2pfountain.formats.manifest import Buffer
from p2pfountain.formats.text import cause_of, printable

# Failures that say nothing about the file, which must not be treated as damaged and overwritten.
_TRANSIENT = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EACCES)


class Disk(Protocol):
    """A flat folder of named files. Its calls block, so only jobs make them, from any thread."""

    def sizes(self) -> dict[str, int]: ...
    def read(self, name: str, offset: int, size: int) -> bytes:
        """Return up to `size` bytes from `offset` on.

        A file that ends early, is missing or is damaged gives fewer or none, which fails its checksums.
        """

    def exists(self, name: str) -> bool: ...
    def write(self, name: str, offset: int, data: Buffer) -> None:
        """Write `data` at `offset`, creating a missing file. A new name is durable only after `rename`."""

    def rename(self, old: str, new: str) -> None: ...
    def remove(self, name: str) -> None: ...


class FolderDisk:
    """A `Disk` in a real folder. Failures are `StorageError`s."""

    def __init__(self, path: Path) -> None:
        self._folder = os.fsencode(StateFolder(path).path)
        with self._reporting():
            system.sync([os.path.dirname(self._folder)])

    def _path(self, name: str) -> bytes:
        return system.below(self._folder, os.fsencode(name))

    def sizes(self) -> dict[str, int]:
        with self._reporting(), os.scandir(self._folder) as found:
            return {
                os.fsdecode(item.name): item.stat().st_size
                for item in found
                if item.is_file(follow_symlinks=False)
            }

    def exists(self, name: str) -> bool:
        return os.path.lexists(self._path(name))

    def read(self, name: str, offset: int, size: int) -> bytes:
        try:
            with open(self._path(name), "rb", opener=lambda path, _: os.open(path, system.READ)) as file:
                file.seek(offset)
                return file.read(size)
        except OSError as error:
            if error.errno in _TRANSIENT:
                step = next_step(error, "Make it readable")
                raise StorageError(
                    f"cannot read {printable(self._path(name))}: {cause_of(error)}. {step}."
                ) from None
            return b""

    def write(self, name: str, offset: int, data: Buffer) -> None:
        with self._reporting():
            descriptor = os.open(self._path(name), system.WRITE | os.O_CREAT, 0o600)
            try:
                system.write_at(descriptor, offset, memoryview(data))
                system.sync_open(descriptor, data_only=True)
            finally:
                os.close(descriptor)

    def rename(self, old: str, new: str) -> None:
        with self._reporting():
            system.replace(self._path(old), self._path(new))
            system.sync([self._folder])

    def remove(self, name: str) -> None:
        with self._reporting(), contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(name))
            system.sync([self._folder])

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            step = next_step(error, "Check its permissions and the disk")
            raise StorageError(
                f"cannot use the folder of stored blocks {printable(self._folder)}: "
                f"{cause_of(error)}. {step}."
            ) from None
