"""Where a fetch puts a share.

Segments are written straight to their places in a staged copy, which takes the target's name only when
it is whole and synced. Nothing records what was written: a later run hashes what it finds. An older copy
is only read until then, and its files that are right are never staged at all.

A target that exists and may not be overwritten (`is_taken`) is only compared with the share.

`write` and `read` may be called from several threads at once, and `read` also during `finish`.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from p2pfountain.errors import FountainError, StorageError
from p2pfountain.files import system, system_linux
from p2pfountain.files.advice import next_step
from p2pfountain.files.system import below
from p2pfountain.files.target import space
from p2pfountain.files.target.journal import FileJournal
from p2pfountain.files.target.names import NameRules
from p2pfountain.files.target.old_copy import OldCopy
from p2pfountain.files.target.overwrite import check_replaceable, move_over
from p2pfountain.files.target.recheck import Recheck
from p2pfountain.files.target.staged import StagedCopy
from p2pfountain.files.target.staging import Staging
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import Manifest, digest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.selection import Selection
from p2pfountain.formats.text import cause_of, printable

# Syncing a whole file system also waits for what other programs wrote, so a few files are synced singly.
_MAX_SINGLE_SYNCS = 32
_REFETCH = "Fetch it again"


class Target:
    """The destination of one fetch. Call `prepare`, `write` each missing segment, `finish`, then `close`."""

    _manifest: Manifest
    _layout: Layout
    _entries: Entries  # those that are wanted

    def __init__(
        self, path: str | os.PathLike[str], share_id: bytes, overwrite: bool = False, only: Sequence[str] = ()
    ) -> None:
        self._overwrite, self._selection = overwrite, Selection(only)
        self.is_selective = bool(only)
        self._root = os.fsencode(path)
        self._missing: set[int] = set()
        with self._reporting():
            self.path = system.absolute(path)
            self._root = os.fsencode(self.path)
            self.is_taken = space.check_place(self._root, overwrite)
        self._staging = Staging(self._root, share_id)
        self._staged, self._old = StagedCopy(self._staging.data), OldCopy(self._root)
        self.scratch = Path(os.fsdecode(self._staging.scratch))
        self.journal = FileJournal(self.scratch)
        self.wanted: dict[int, int] = {}  # by segment, how many of its bytes; absent if none
        self.checking = (0, 0)  # while `prepare` looks through what is on disk: bytes done, and in all
        self._picked: PathSet | None = None
        self._is_open = self._has_work = self._aborted = False

    def prepare(self, manifest: Manifest, entries: Sequence[Entry] | None = None) -> set[int]:
        """Make or reopen staging. Returns the wanted segments that are already right, there or in place.

        `entries` are those to take, if the caller has picked them.
        """
        self._manifest = manifest
        self._entries = self._selection.pick(manifest) if entries is None else Entries(entries)
        self._layout = Layout(manifest.entries, manifest.segments.lengths)
        # `dict(enumerate(...))` would hold the GIL for all of the segments.
        self.wanted = {index: length for index, length in enumerate(manifest.segments.lengths)}  # noqa: C416
        if len(self._entries) < len(manifest.entries):
            self._picked = PathSet(self._entries.paths)
            self.wanted = self._layout.bytes_by_segment(self._picked)
        try:
            with self._reporting():
                self.is_taken = space.check_place(self._root, self._overwrite)
                found = self._compare() if self.is_taken else self._stage()
        except BaseException:
            self.close()
            raise
        finally:
            self.checking = (0, 0)
        self._missing = {index for index in self.wanted if index not in found}
        self._is_open = True
        return found

    def write(self, index: int, data: memoryview) -> None:
        """Store what is wanted of a segment that the caller has verified."""
        if len(data) != self._manifest.segments.lengths[index] or not self._is_open:
            raise ValueError(f"segment {index} has the wrong length, or the target is not open")
        self._store(index, data)
        self._missing.discard(index)

    def read(self, index: int, out: memoryview) -> None:
        """Fill the start of `out` with a segment, or raise `StorageError` if it is not as it was written."""
        segment = self._manifest.segments[index]
        paths = []
        for entry, offset, part in self._layout.extents(index):
            paths.append(below(self._root, entry.path))
            first = paths[-1] if entry.path in self._old.kept else below(self._staged.root, entry.path)
            try:
                # In this order a file is found whenever `finish` moves it.
                try:
                    whole = system.read_into(first, offset, out[part])
                except FileNotFoundError:
                    whole = system.read_into(paths[-1], offset, out[part])
            except OSError as error:
                raise _cannot_serve(paths[-1], cause_of(error), next_step(error, _REFETCH)) from None
            if not whole:
                raise _cannot_serve(paths[-1], "it was cut short")
        if digest(out[: segment.length]) != segment.digest:
            others = f" or one of the {len(paths) - 1} files after it" if len(paths) > 1 else ""
            raise _cannot_serve(paths[0], f"it{others} has changed")

    def finish(self) -> None:
        """Sync the result, put it under its name, and remove staging."""
        if self._missing or not self._is_open:
            raise ValueError(f"{len(self._missing)} segments are missing, or the target is not open")
        with self._reporting():
            if self.is_taken or b"" in self._old.kept:
                self._old.check_kept()
            else:
                self._put_in_place(Entries(e for e in self._entries if e.path not in self._old.kept))
            # Also after a run that was killed just before this. A write-only folder cannot be opened.
            with suppress(PermissionError):
                system.sync([os.path.dirname(self._root)])
        self._is_open = False
        self._staging.release(keep=False)

    def abort(self) -> None:
        """From any thread: make the long calls that are running fail soon. Their work is kept."""
        self._aborted = True

    def close(self) -> None:
        """Release the lock. Partial work is kept, and so is anything in `scratch`."""
        keep, self._is_open = self._has_work, False
        with suppress(OSError):
            keep = keep or bool(os.listdir(self._staging.scratch))
        self._staging.release(keep=keep)

    def exists_error(self, path: bytes | None = None) -> StorageError:
        """Return the error for a target that exists. `path` is where it differs from the share, if known."""
        where = f" at {printable(path)}" if path else ""
        return space.already_exists(
            self._root, "" if path is None else f", and differs from the share{where}"
        )

    def _check_aborted(self) -> None:
        if self._aborted:
            raise FountainError(f"the fetch to {printable(self._root)} was stopped")

    def _is_picked(self, entry: Entry) -> bool:
        return self._picked is None or entry.path in self._picked

    def _compare(self) -> set[int]:
        # Left by a fetch that was killed after its rename, or in use by one with --overwrite.
        if os.path.lexists(self._staging.folder):
            self._has_work = True
            with suppress(OSError):
                self._staging.acquire()
        self._scan_old()
        if self._manifest.is_folder and not self._old.matches_metadata(Entry(b"", Kind.FOLDER)):
            raise self.exists_error(b"")
        mismatch = next(
            (entry.path for entry in self._entries if not self._old.matches_metadata(entry)), None
        )
        if mismatch is not None or (mismatch := self._old.first_extra()):
            raise self.exists_error(mismatch)
        return self._recheck().indexes()

    def _stage(self) -> set[int]:
        staging, staged, is_folder = self._staging, self._staged, self._manifest.is_folder
        staging.acquire()
        self._has_work = os.path.lexists(staged.root)
        staging.clear_other_shares()
        if is_folder:
            NameRules.probe(staging.work).check(self._entries, len(staged.root), self._root)
        if self._overwrite:
            check_replaceable(self._entries, self._root)
            self._scan_old()
        if self._has_work:
            self.checking = (0, sum(self.wanted.values()))
        staged.saved, used = staging.scan(self._entries, is_folder, self._check_aborted)
        recheck = self._recheck() if staged.saved or self._old else None
        self._has_work = bool(staged.saved and recheck and recheck.found)
        kept = self._old.kept
        space.check_space(self._root, sum(e.size for e in self._entries if e.path not in kept) - used)
        if is_folder:
            staged.make_folders(self._entries, self._check_aborted)
        if not recheck:
            return set()
        total = sum(self.wanted[index] for index in recheck.found)
        self.checking = (0, total)
        for index, data in recheck.to_copy(self._is_picked):
            self._store(index, data)
            self.checking = (self.checking[0] + self.wanted[index], total)
        return recheck.indexes()

    def _scan_old(self) -> None:
        if os.path.lexists(self._root):
            self.checking = (0, sum(self.wanted.values()))
            self._old.scan(self._manifest.entries, self._check_aborted)
            if self._picked is not None:
                self._old.kept = PathSet(path for path in self._old.kept if path in self._picked)

    def _recheck(self) -> Recheck:
        recheck = Recheck(self._manifest, self._layout, self._staged, self._old, self._check_aborted)
        done, total = 0, sum(self.wanted.values())
        for index, size in self.wanted.items():
            # A segment that is wanted in part can be compared only once it has been fetched.
            if not recheck.find(index) and self.is_taken and size == self._manifest.segments.lengths[index]:
                entry, *others = (entry for entry, _, _ in self._layout.extents(index))
                raise self.exists_error(b"" if others else entry.path)
            done += size
            self.checking = (done, total)
        if self._old:
            recheck.keep_right_files(self.wanted, self._is_picked)
        return recheck

    def _store(self, index: int, data: memoryview) -> None:
        old = self._old or None
        for entry, offset, part in self._layout.extents(index):
            self._check_aborted()
            if not self._is_picked(entry) or (old and self._can_stay(entry, data[part])):
                continue
            if self.is_taken:
                raise self.exists_error(entry.path)
            try:
                self._staged.write(entry, offset, data[part])
            except OSError as error:
                raise self._failure(below(self._root, entry.path), error) from None
            self._has_work = True

    def _can_stay(self, entry: Entry, data: memoryview) -> bool:
        if entry.path in self._old.kept:
            return True
        fresh = len(data) == entry.size and entry.path not in self._staged.saved
        return fresh and self._old.keep_if_equal(entry, data)

    def _put_in_place(self, entries: Entries) -> None:
        data = self._staged.root
        self._staged.make_empty_files_and_symlinks(entries, self._check_aborted)
        if (folder := self._staged.incomplete_folder(entries)) is not None:
            raise StorageError(
                f"cannot finish {printable(below(self._root, folder))}: files were removed from it, or "
                "the file system merged their names. Run the same command, or fetch to another place."
            )
        self._sync(data, [entry.path for entry in entries if entry.kind is not Kind.SYMLINK])
        if not self._overwrite:
            try:
                system.rename_new(data, self._root)
            except FileExistsError:
                raise self.exists_error() from None
            return
        space.check_place(self._root, overwrite=True)
        check_replaceable(entries, self._root)
        self._old.check_kept()
        move_over(data, self._root)
        if os.path.lexists(data):
            self._sync(self._root, [entry.path for entry in entries if entry.kind is Kind.FOLDER])

    def _sync(self, root: bytes, paths: list[bytes]) -> None:
        assert self._staging.lock is not None
        if len(paths) <= _MAX_SINGLE_SYNCS or not system_linux.sync_file_system(self._staging.lock):
            system.sync(below(root, path) for path in paths if path)
            system.sync([root])

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error.filename2 or error.filename or self._root, error) from None

    def _failure(self, path: str | bytes, error: OSError) -> StorageError:
        return space.cannot_write(path, error, sum(self.wanted[index] for index in self._missing.copy()))


def _cannot_serve(path: bytes, cause: str, step: str = _REFETCH) -> StorageError:
    return StorageError(f"cannot serve {printable(path)}: {cause}. {step}.")
