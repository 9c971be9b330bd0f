"""The hidden folder beside a target, where a fetch keeps its work.

    .NAME.p2pfountain/lock
    .NAME.p2pfountain/TAG/data        the file or tree, which is renamed into place when whole
    .NAME.p2pfountain/TAG/scratch/    the journal, and any other files of the caller

The folder's name depends on the target alone, so one lock covers every share that could go there.
TAG is a hash of the id, because the id itself grants access to the share.
"""

import os
import shutil
import stat
import sys
from collections.abc import Callable
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.tree import Tree
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import printable

# Leaves room for the dot and the suffix on every file system in use (eCryptfs holds 143 bytes).
_MAX_PLAIN_NAME_SIZE = 120
_FILE_KINDS = (Kind.FILE, Kind.EXECUTABLE)


class Staging:
    """The paths and the lock of one target's staging folder."""

    def __init__(self, target: bytes, share_id: bytes) -> None:
        self._target = target
        self._parent, name = os.path.split(target)
        if len(name) > _MAX_PLAIN_NAME_SIZE:
            name = digest(name)[:16].hex().encode()
        self.folder = os.path.join(self._parent, b"." + name + b".p2pfountain")
        self._lock_path = self.folder + b"/lock"
        self.work = self.folder + b"/" + digest(b"staging" + share_id)[:8].hex().encode()
        self.data = self.work + b"/data"
        self.scratch = self.work + b"/scratch"
        self.lock: int | None = None

    def acquire(self) -> None:
        """Make or reopen the folder, and lock it."""
        while self.lock is None:
            with suppress(FileExistsError):
                os.mkdir(self.folder, 0o700)
            # A fetch that is just ending may remove the folder at any of these steps.
            with suppress(FileNotFoundError):
                self._check_folder()
                self._try_lock()

    def clear_other_shares(self) -> None:
        for name in os.listdir(self.folder):
            if (path := self.folder + b"/" + name) not in (self._lock_path, self.work):
                remove(path)
        for path in (self.work, self.scratch):
            if os.path.islink(path) or not os.path.isdir(path):
                remove(path)
                os.mkdir(path)

    def scan(
        self, entries: Entries, is_folder: bool, check_aborted: Callable[[], None]
    ) -> tuple[PathSet, int]:
        """Return the files that an earlier run left and the bytes they use, and remove everything else.

        Symlinks go as well, so no later write can pass through one.
        """
        if not os.path.lexists(self.data):
            return PathSet(), 0
        numbers = {path: number for number, path in enumerate(entries.paths)}
        present, folders, used = PathSet(), PathSet(), 0

        def visit(path: bytes, status: os.stat_result) -> None:
            nonlocal used
            check_aborted()
            entry = entries[numbers.pop(path)] if path in numbers else None
            if is_folder and not path:
                entry = Entry(b"", Kind.FOLDER)
            if entry and entry.kind is Kind.FOLDER and stat.S_ISDIR(status.st_mode):
                folders.add(path)
            elif entry and entry.kind in _FILE_KINDS and stat.S_ISREG(status.st_mode):
                if status.st_size > entry.size:
                    os.truncate(system.below(self.data, path), entry.size)
                present.add(path)
                used += min(entry.size, status.st_size, getattr(status, "st_blocks", entry.size) * 512)
            else:
                remove(system.below(self.data, path))

        visit(b"", os.lstat(self.data))
        if folders:
            with Tree(self.data) as tree:
                for path, status in tree.walk(folders.__contains__):
                    visit(path, status)
        return present, used

    def release(self, *, keep: bool) -> None:
        """Unlock. Never fails: what cannot be removed now is cleared by the next fetch."""
        if self.lock is None:
            return
        descriptor, self.lock = self.lock, None
        if not keep:
            with suppress(OSError):
                for name in os.listdir(self.folder):
                    if name != b"lock":
                        shutil.rmtree(system.below(self.folder, name), ignore_errors=True)
            # While it is still locked, or we might unlink a file that another fetch has locked.
            with suppress(OSError):
                os.unlink(self._lock_path)
        system.unlock(descriptor)
        if not keep:
            with suppress(OSError):
                if sys.platform == "win32":
                    os.unlink(self._lock_path)  # Only a file that nobody has open can be unlinked there.
                os.rmdir(self.folder)

    def _check_folder(self) -> None:
        status = os.lstat(self.folder)
        # Anybody can put a folder in a place like /tmp. Elsewhere, another owner is normal on a mount.
        foreign = sys.platform != "win32" and status.st_uid != os.geteuid()
        planted = foreign and os.stat(self._parent).st_mode & stat.S_ISVTX
        if planted or not stat.S_ISDIR(status.st_mode):
            raise StorageError(
                f"cannot write to {printable(self._target)}: {printable(self.folder)} is in the way. "
                "Remove it, or choose another path."
            )

    def _try_lock(self) -> None:
        descriptor = os.open(self._lock_path, system.WRITE | os.O_CREAT, 0o600)
        try:
            if not system.lock(descriptor):
                raise StorageError(
                    f"cannot write to {printable(self._target)}: another fetch is writing to it. "
                    "Wait for that one, or choose another path."
                )
            if os.path.samestat(os.fstat(descriptor), os.lstat(self._lock_path)):
                self.lock = descriptor
        finally:
            if self.lock is None:
                system.unlock(descriptor)


def remove(path: bytes) -> None:
    """Remove a file, a symlink or a tree, if it is there."""
    try:
        if stat.S_ISDIR(os.lstat(path).st_mode):
            shutil.rmtree(path)
        else:
            os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        error.filename = path  # `rmtree` gives only the last name, or a descriptor.
        raise
