"""Where a fetch puts a share.

Segments are written straight to their places in a staged copy, which takes the target's name only when
it is whole and synced. Nothing records what was written: a later run hashes what it finds. Symlinks are
made after the last write, so nothing is ever written through one.

`write` and `read` may be called from several threads at once, and `read` also during `finish`.
"""

import errno
import os
import shutil
import stat
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from p2pfountain.content import files, files_linux
from p2pfountain.content.entries import Entry, Kind
from p2pfountain.content.files import below
from p2pfountain.content.journal import FileJournal
from p2pfountain.content.layout import Layout
from p2pfountain.content.manifest import Manifest, digest
from p2pfountain.content.names import NameRules
from p2pfountain.content.overwrite import check_replaceable, move_over
from p2pfountain.content.staging import Staging, remove
from p2pfountain.content.text import cause_of, printable
from p2pfountain.errors import StorageError

# A shorter extent is not worth a system call of its own, to start write-back or to look for a hole.
_LONG_EXTENT = 1 << 20
# Syncing a whole file system also waits for what other programs wrote, so a few files are synced singly.
_MAX_SINGLE_SYNCS = 32


class Target:
    _manifest: Manifest
    _layout: Layout

    def __init__(self, path: str | os.PathLike[str], share_id: bytes, overwrite: bool = False) -> None:
        self._overwrite = overwrite
        self._root = os.fsencode(path)
        with self._reporting():
            absolute = Path(path).absolute()
            self.path = absolute.resolve() if absolute.name == ".." else absolute
            self._root = os.fsencode(self.path)
            self._check_place()
        self._staging = Staging(self._root, share_id)
        self.scratch = Path(os.fsdecode(self._staging.scratch))
        self.journal = FileJournal(self.scratch)
        self._missing: set[int] = set()
        # Files of several segments that exist. One that vanishes must not be made again, with a gap.
        self._begun: set[bytes] = set()
        self._begun_lock = threading.Lock()
        self._has_work = False

    def prepare(self, manifest: Manifest) -> set[int]:
        """Make or reopen staging. Returns the segments that are already right there."""
        self._manifest = manifest
        self._layout = Layout(manifest.entries, (segment.length for segment in manifest.segments))
        staging = self._staging
        try:
            with self._reporting():
                staging.acquire()
                self._has_work = os.path.lexists(staging.data)
                self._check_place()
                staging.clear_other_shares()
                if manifest.is_folder:
                    NameRules.probe(staging.work).check(manifest.entries, len(staging.data), self._root)
                if self._overwrite:
                    check_replaceable(manifest, self._root)
                present, used = staging.survey(manifest)
                self._check_space(manifest.size - used)
                self._make_folders()
                found = self._recheck(present) if present else set()
        except BaseException:
            self.close()
            raise
        self._missing = set(range(len(manifest.segments))) - found
        self._has_work = bool(found)
        return found

    def write(self, index: int, data: memoryview) -> None:
        """Store a segment that the caller has verified."""
        if len(data) != self._manifest.segments[index].length or self._staging.lock is None:
            raise ValueError(f"segment {index} has the wrong length, or the target is not open")
        for entry, offset, part in self._layout.extents(index):
            try:
                self._write_extent(entry, offset, data[part])
            except OSError as error:
                raise self._failure(below(self._root, entry.path), error) from None
        self._has_work = True
        self._missing.discard(index)

    def read(self, index: int, out: memoryview) -> None:
        """Fill the start of `out` with a segment, or raise `StorageError` if it is not as it was written."""
        segment = self._manifest.segments[index]
        paths = []
        for entry, offset, part in self._layout.extents(index):
            paths.append(below(self._root, entry.path))
            try:
                # In this order a file is found whenever `finish` moves it.
                try:
                    whole = files.read_into(below(self._staging.data, entry.path), offset, out[part])
                except FileNotFoundError:
                    whole = files.read_into(paths[-1], offset, out[part])
            except OSError as error:
                raise _cannot_serve(paths[-1], cause_of(error)) from None
            if not whole:
                raise _cannot_serve(paths[-1], "it was cut short")
        if digest(out[: segment.length]) != segment.digest:
            others = f" or one of the {len(paths) - 1} files after it" if len(paths) > 1 else ""
            raise _cannot_serve(paths[0], f"it{others} has changed")

    def finish(self) -> None:
        """Sync the result, put it under its name, and remove staging."""
        if self._missing or self._staging.lock is None:
            raise ValueError(f"{len(self._missing)} segments are missing, or the target is not open")
        data = self._staging.data
        with self._reporting():
            self._make_dataless_entries()
            self._check_nothing_is_lost()
            self._sync(data, (Kind.FILE, Kind.EXECUTABLE, Kind.FOLDER))
            if self._overwrite:
                self._check_place()
                check_replaceable(self._manifest, self._root)
                move_over(data, self._root)
                if os.path.lexists(data):
                    self._sync(self._root, (Kind.FOLDER,))
            else:
                try:
                    files.rename_new(data, self._root)
                except FileExistsError:
                    raise self._exists() from None
            # A drop box may be written to but not opened.
            with suppress(PermissionError):
                files.sync([os.path.dirname(self._root)])
        self._staging.release(keep=False)

    def close(self) -> None:
        """Release the lock. Partial work is kept, and so is anything in `scratch`."""
        keep = self._has_work
        with suppress(OSError):
            keep = keep or bool(os.listdir(self._staging.scratch))
        self._staging.release(keep=keep)

    def _check_place(self) -> None:
        start = f"cannot fetch to {printable(self._root)}"
        folder = os.path.dirname(self._root)
        if 0 in self._root or folder == self._root:
            raise StorageError(f"{start}: that is not a name in a folder. Choose another path.")
        if not os.path.isdir(folder):
            raise StorageError(f"{start}: there is no folder {printable(folder)}. Make it first.")
        with suppress(FileNotFoundError):
            mode = os.lstat(self._root).st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode) or stat.S_ISLNK(mode)):
                raise StorageError(f"{start}: it is a device, pipe or socket. Choose another path.")
            if not self._overwrite:
                raise self._exists()
        if not os.access(folder, os.W_OK | os.X_OK):
            raise StorageError(
                f"{start}: writing to {printable(folder)} is not permitted. Choose another folder."
            )

    def _check_space(self, needed: int) -> None:
        space = shutil.disk_usage(self._staging.folder)
        # Some FUSE and network file systems report no size at all.
        if space.total and needed > space.free:
            raise StorageError(
                f"cannot write {printable(self._root)}: not enough space on the device. "
                f"Free {_amount(needed - space.free)} and run the same command."
            )

    def _make_folders(self) -> None:
        if self._manifest.is_folder:
            for path in (b"", *self._paths_of(Kind.FOLDER)):
                with suppress(FileExistsError):
                    os.mkdir(below(self._staging.data, path))

    def _recheck(self, present: set[bytes]) -> set[int]:
        segments = self._manifest.segments
        buffer = memoryview(bytearray(max((segment.length for segment in segments), default=0)))
        found = set()
        for index, segment in enumerate(segments):
            for entry, offset, part in self._layout.extents(index):
                path, length = below(self._staging.data, entry.path), part.stop - part.start
                if entry.path not in present:
                    break
                if length < entry.size:
                    self._begun.add(entry.path)
                if length >= _LONG_EXTENT and files.has_hole(path, offset, length):
                    break
                if not files.read_into(path, offset, buffer[part]):
                    break
            else:
                if digest(buffer[: segment.length]) == segment.digest:
                    found.add(index)
        return found

    def _write_extent(self, entry: Entry, offset: int, data: memoryview) -> None:
        path = below(self._staging.data, entry.path)
        mode = 0o777 if entry.kind is Kind.EXECUTABLE else 0o666
        if len(data) == entry.size:
            descriptor = os.open(path, files.WRITE | os.O_CREAT, mode)
        else:
            with self._begun_lock:
                descriptor = os.open(
                    path, files.WRITE | (0 if entry.path in self._begun else os.O_CREAT), mode
                )
                self._begun.add(entry.path)
        try:
            files.write_at(descriptor, offset, data)
            if len(data) >= _LONG_EXTENT:
                files_linux.start_write_back(descriptor, offset, len(data))
        finally:
            os.close(descriptor)

    def _make_dataless_entries(self) -> None:
        symlinks = []
        for entry in self._manifest.entries:
            if entry.kind is Kind.SYMLINK:
                symlinks.append(entry)
            elif not entry.size and entry.kind is not Kind.FOLDER:
                self._write_extent(entry, 0, memoryview(b""))
        for entry in symlinks:
            path = below(self._staging.data, entry.path)
            if os.path.islink(path):  # From a `finish` that failed later on.
                remove(path)
            os.symlink(entry.target, path)

    def _check_nothing_is_lost(self) -> None:
        """Count each folder, in case a cleaner was at work or the file system merged two names."""
        if not self._manifest.is_folder:
            return
        counts = Counter(entry.path.rpartition(b"/")[0] for entry in self._manifest.entries)
        for folder, count in counts.items():
            if len(os.listdir(below(self._staging.data, folder))) < count:
                raise StorageError(
                    f"cannot finish {printable(below(self._root, folder))}: files were removed from it, or "
                    "the file system merged their names. Run the same command, or fetch to another place."
                )

    def _sync(self, root: bytes, kinds: tuple[Kind, ...]) -> None:
        assert self._staging.lock is not None
        if len(self._manifest.entries) > _MAX_SINGLE_SYNCS and files_linux.sync_file_system(
            self._staging.lock
        ):
            return
        files.sync(below(root, path) for path in {b"", *self._paths_of(*kinds)})

    def _paths_of(self, *kinds: Kind) -> list[bytes]:
        return [entry.path for entry in self._manifest.entries if entry.kind in kinds]

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error.filename2 or error.filename or self._root, error) from None

    def _failure(self, path: str | bytes, error: OSError) -> StorageError:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            left = sum(self._manifest.segments[index].length for index in self._missing.copy())
            step = f"Free {_amount(left) if left else 'some space'} and run the same command to resume"
        elif error.errno == errno.EFBIG:
            step = "Raise the file size limit and run the same command to resume, or use another file system"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            step = "Allow writing there and run the same command to resume"
        elif error.errno == errno.ENAMETOOLONG:
            step = "Choose a shorter path"
        else:
            step = "Check the folder and the disk, and run the same command to resume"
        return StorageError(f"cannot write {printable(path)}: {cause_of(error)}. {step}.")

    def _exists(self) -> StorageError:
        return StorageError(
            f"cannot fetch to {printable(self._root)}: it already exists. "
            "Choose another path, or pass --overwrite."
        )


def _cannot_serve(path: bytes, cause: str) -> StorageError:
    return StorageError(f"cannot serve {printable(path)}: {cause}. Fetch it again.")


def _amount(size: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} bytes"
