"""The hidden folder where a fetch keeps its work: beside the target, or inside one that is a mount point.

    lock
    TAG/data        the file or tree, which is renamed into place when whole
    TAG/aside/      saved files that the present fetch does not want
    TAG/scratch/    the journal, and any other files of the caller

The folder's name depends on the target alone, so one lock covers every share that could go there.
TAG is a hash of the id, because the id itself grants access to the share.
"""

import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Container
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files import locks, system
from p2pfountain.files.moving import move_over, remove
from p2pfountain.files.system import below, kind_at
from p2pfountain.files.target.staging import probe
from p2pfountain.files.tree import Tree
from p2pfountain.formats.entries import FILE_KINDS, Entries, Entry, Kind
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import printable

# Leaves room for the dot and the suffix on every file system in use (eCryptfs holds 143 bytes).
_MAX_PLAIN_NAME_SIZE = 120
# Seconds. FUSE and NFS keep an unlinked file under another name, until a moment after it is closed.
_PAUSES_FOR_LOCK_TO_GO = (0.002, 0.02, 0.2)


def beside(target: bytes) -> bytes:
    """Return the path of the staging folder beside `target`."""
    parent, name = os.path.split(target)
    if len(name) > _MAX_PLAIN_NAME_SIZE:
        name = digest(name)[:16].hex().encode()
    return os.path.join(parent, b"." + name + b".p2pfountain")


class Staging:
    """The paths and the lock of one staging folder of `target`."""

    def __init__(self, target: bytes, folder: bytes, share_id: bytes) -> None:
        self._target, self.folder = target, folder
        self._lock_path = folder + b"/lock"
        self._work = folder + b"/" + digest(b"staging" + share_id)[:8].hex().encode()
        self.data, self.scratch = self._work + b"/data", self._work + b"/scratch"
        self._aside, self._trials = self._work + b"/aside", b""
        self.lock: int | None = None
        self.was_used = False  # an earlier run left something in it

    def acquire(self) -> None:
        """Make or reopen the folder, and lock it."""
        while self.lock is None:
            try:
                # On Windows that mode sets an ACL, which the result would inherit and keep.
                os.mkdir(self.folder, 0o777 if system.IS_WINDOWS else 0o700)
            except FileExistsError:
                pass
            except OSError as error:
                if error.errno in probe.BAD_NAME and error.errno != errno.ENAMETOOLONG:
                    os.stat(os.path.dirname(self.folder))
                    raise self._bad_name() from None
                raise
            # A fetch that is just ending may remove the folder at any of these steps.
            with suppress(FileNotFoundError):
                self._check_folder()
                self._try_lock()
        self.was_used = True  # if the listing fails
        self.was_used = len(os.listdir(self.folder)) > 1

    def trials(self) -> bytes:
        """Return an empty folder in which to try what the file system can do."""
        if not self._trials:
            remove(path := self.folder + b"/trials")
            os.mkdir(path)
            self._trials = path
        return self._trials

    def check_name(self) -> None:
        """Refuse a target whose own name cannot be made. A short one is part of this folder's name."""
        name = os.path.basename(self._target)
        if len(name) > _MAX_PLAIN_NAME_SIZE and not probe.is_found_as(self.trials(), name, name):
            raise self._bad_name()

    def clear_other_shares(self) -> None:
        for name in os.listdir(self.folder):
            if (path := self.folder + b"/" + name) not in (self._lock_path, self._work, self._trials):
                remove(path)
        for path in (self._work, self.scratch):
            if kind_at(path) is not Kind.FOLDER:
                remove(path)
                os.mkdir(path)

    def take_over(self, former: "Staging") -> None:
        """Move here the work for this share that is in another folder, and remove that folder."""
        if kind_at(former._work) is not Kind.FOLDER or os.path.samefile(former.folder, self.folder):
            return
        former.acquire()
        try:
            move_over(former._work, self._work)
        except BaseException:
            former.release(keep=True)
            raise
        former.release(keep=False)

    def set_aside(self, unwanted: Container[bytes], check_aborted: Callable[[], None]) -> None:
        """Move these saved files out of `data`, so that they are neither put in place nor lost."""
        if not unwanted or kind_at(self.data) is not Kind.FOLDER:
            return
        with Tree(self.data) as tree:
            for path, status in tree.walk():
                check_aborted()
                if path in unwanted and stat.S_ISREG(status.st_mode):
                    os.makedirs(os.path.dirname(aside := below(self._aside, path)), exist_ok=True)
                    system.replace(below(self.data, path), aside)

    def take_back(self) -> None:
        """Return to `data` what an earlier run set aside."""
        if kind_at(self._aside) is Kind.FOLDER:
            move_over(self._aside, self.data)
        remove(self._aside)

    def has_set_aside(self) -> bool:
        return os.path.lexists(self._aside)

    def scan(
        self, entries: Entries, is_folder: bool, check_aborted: Callable[[], None]
    ) -> tuple[PathSet, int, int]:
        """Return the files that an earlier run left, the bytes they use, and their number with the folders.

        Everything else is removed. Symlinks go as well, so no later write can pass through one.
        """
        if not os.path.lexists(self.data):
            return PathSet(), 0, 0
        numbers = {path: number for number, path in enumerate(entries.paths)}
        present, folders, used = PathSet(), PathSet(), 0

        def visit(path: bytes, status: os.stat_result) -> None:
            nonlocal used
            check_aborted()
            entry = entries[numbers.pop(path)] if path in numbers else None
            if is_folder and not path:
                entry = Entry(b"", Kind.FOLDER)
            if entry and entry.kind is Kind.FOLDER and system.kind_of(status) is Kind.FOLDER:
                folders.add(path)
            elif entry and entry.kind in FILE_KINDS and stat.S_ISREG(status.st_mode):
                if ~status.st_mode & 0o600:  # It had been given its final mode.
                    os.chmod(below(self.data, path), stat.S_IMODE(status.st_mode) | 0o600)
                if status.st_size > entry.size:
                    os.truncate(below(self.data, path), entry.size)
                present.add(path)
                used += min(entry.size, status.st_size, getattr(status, "st_blocks", entry.size) * 512)
            else:
                remove(below(self.data, path))

        visit(b"", os.lstat(self.data))
        if folders:
            with Tree(self.data) as tree:
                for path, status in tree.walk(folders.__contains__):
                    visit(path, status)
        return present, used, len(present) + len(folders)

    def release(self, *, keep: bool) -> None:
        """Unlock. Never fails: what cannot be removed now is cleared by the next fetch."""
        if self.lock is None:
            return
        descriptor, self.lock, self._trials = self.lock, None, b""
        shutil.rmtree(self.folder + b"/trials", ignore_errors=True)
        if not keep:
            with suppress(OSError):
                for name in os.listdir(self.folder):
                    if name != b"lock":
                        shutil.rmtree(below(self.folder, name), ignore_errors=True)
            # While it is still locked, or we might unlink a file that another fetch has locked.
            with suppress(OSError):
                os.unlink(self._lock_path)
        locks.unlock(descriptor)
        if not keep:
            with suppress(OSError):
                if sys.platform == "win32":
                    os.unlink(self._lock_path)  # Only a file that nobody has open can be unlinked there.
                for pause in _PAUSES_FOR_LOCK_TO_GO:
                    if any(name.startswith(b".") for name in os.listdir(self.folder)):
                        time.sleep(pause)
                os.rmdir(self.folder)

    def _bad_name(self) -> StorageError:
        return StorageError(
            f"cannot write to {printable(self._target)}: this file system does not take that name. "
            "Choose another with -o."
        )

    def _check_folder(self) -> None:
        status = os.lstat(self.folder)
        # Anybody can put a folder in a place like /tmp. Elsewhere, another owner is normal on a mount.
        foreign = sys.platform != "win32" and status.st_uid != os.geteuid()
        planted = foreign and os.stat(os.path.dirname(self.folder)).st_mode & stat.S_ISVTX
        if planted or system.kind_of(status) is not Kind.FOLDER:
            raise StorageError(
                f"cannot write to {printable(self._target)}: {printable(self.folder)} is in the way. "
                "Remove it, or choose another path."
            )

    def _try_lock(self) -> None:
        descriptor = os.open(self._lock_path, system.WRITE | os.O_CREAT, 0o600)
        try:
            if not locks.lock(descriptor, self._target):
                raise StorageError(
                    f"cannot write to {printable(self._target)}: another fetch is writing to it. "
                    "Wait for that one, or choose another path."
                )
            if os.path.samestat(os.fstat(descriptor), os.lstat(self._lock_path)):
                self.lock = descriptor
        finally:
            if self.lock is None:
                locks.unlock(descriptor)
