"""A peer's state folder: private records that are read whole or not at all. See docs/specs/state.md.

A record is replaced by a rename, so any number of processes may share the folder without its lock.
"""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from p2pfountain.errors import StorageError
from p2pfountain.files import locks, system
from p2pfountain.files.advice import next_step
from p2pfountain.files.records import FileFormat, VersionError
from p2pfountain.formats.text import cause_of, printable

_MAGIC = b"p2pfstat"
_LOCK = "lock"


class StateFolder:
    """A folder of records, created if missing. An existing one keeps its mode: it may be the user's home."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        try:
            self.path = self.path.absolute()
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            if not os.access(self.path, os.R_OK | os.W_OK | os.X_OK):
                raise OSError(errno.EACCES, "it is not writable")
        except FileExistsError:
            raise self._unusable("it is not a folder") from None
        except OSError as error:
            raise self._failure(error) from None

    def load(self, name: str, version: int) -> bytes | None:
        """Return the record, or None if there is none. Damage or another version is a `StorageError`."""
        path = self.path / name
        start = f"cannot read {printable(str(path))}"
        try:
            with open(path, "rb", opener=lambda path, _: os.open(path, system.READ)) as file:
                data = file.read() or b""
        except FileNotFoundError:
            return None
        except OSError as error:
            step = next_step(error, "Make it readable, or remove it")
            raise StorageError(f"{start}: {cause_of(error)}. {step}.") from None
        try:
            body = FileFormat(_MAGIC, version).unpack(data, _label(name))
        except VersionError as error:
            raise StorageError(
                f"{start}: it is of version {error.found}, not {version}. Use the p2pfountain that wrote it."
            ) from None
        if body is None:
            raise StorageError(f"{start}: it is damaged. Restore it from a backup, or remove it.")
        return body

    def save(self, name: str, version: int, data: bytes) -> None:
        """Replace the record durably. After a crash at any instant it is the old one or the new one."""
        path, record = self.path / name, FileFormat(_MAGIC, version).pack(data, _label(name))
        try:
            descriptor, draft = tempfile.mkstemp(".new", f".{name}.", self.path)
            try:
                with open(descriptor, "wb") as file:
                    file.write(record)
                system.sync([os.fsencode(draft)])
                system.replace(draft, path)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.unlink(draft)
                raise
            system.sync([os.fsencode(self.path)])
        except OSError as error:
            raise self._failure(error) from None

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the folder's exclusive lock, which a daemon needs, until the block or the process ends."""
        with contextlib.ExitStack() as held:
            try:
                # The file is never removed, or two holders could each lock a file of that name.
                descriptor = os.open(self.path / _LOCK, system.WRITE | os.O_CREAT, 0o600)
                held.callback(locks.unlock, descriptor)
                taken = locks.lock(descriptor, str(self.path))
            except OSError as error:
                raise self._failure(error) from None
            if not taken:
                raise self._in_use()
            yield

    def _in_use(self) -> StorageError:
        return self._unusable("another node is running on it", "Stop that one, or choose")

    def _failure(self, error: OSError) -> StorageError:
        step = next_step(error, "")
        return self._unusable(cause_of(error), f"{step}, or choose" if step else "Choose")

    def _unusable(self, cause: str, advice: str = "Choose") -> StorageError:
        return StorageError(
            f"cannot use the state folder {printable(str(self.path))}: {cause}. "
            f"{advice} another folder with --state."
        )


def default_path() -> Path:
    """Return this system's state folder for the user. It may not exist yet."""
    import platformdirs

    try:
        path = platformdirs.user_state_path("p2pfountain", appauthor=False)
    except (RuntimeError, KeyError, OSError):
        path = Path()
    if not path.is_absolute():
        raise StorageError("cannot find a state folder: this user has no home. Choose one with --state.")
    return path


def _label(name: str) -> bytes:
    return os.fsencode(name) + b"\0"
