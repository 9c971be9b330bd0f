"""Where a fetch puts a share.

Segments are written straight to their places in a staged copy, which takes the target's name only when
it is whole and synced. Nothing records what was written: a later run hashes what it finds. An older copy
is only read until then, and its files that are right are never staged at all.

A target that exists and may not be overwritten (`is_taken`) is only compared with the share.

`write` and `read` may be called from several threads at once, and `read` also during `finish`.
"""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.mounts import real
from p2pfountain.files.system import below
from p2pfountain.files.target import attributes, errors
from p2pfountain.files.target.existing.old_chunks import OldChunks
from p2pfountain.files.target.existing.old_copy import OldCopy
from p2pfountain.files.target.existing.old_files import OldFiles
from p2pfountain.files.target.existing.recheck import Recheck
from p2pfountain.files.target.existing.update import Update
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.place import Place, is_writable
from p2pfountain.files.target.placement import Placement
from p2pfountain.files.target.staging import zeros
from p2pfountain.files.target.staging.area import StagingArea
from p2pfountain.files.target.staging.journal import FileJournal
from p2pfountain.files.target.staging.staged import StagedCopy
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest, digest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import cause_of


class Target:
    """The destination of one fetch. Call `prepare`, `write` each missing segment, `finish`, then `close`.

    `path` is the one that the user `named`, or else one made from the link. If it ends in `/` and the share
    is one file, that goes into it under `name`.
    """

    _manifest: Manifest
    _layout: Layout
    _entries: Entries  # those that are wanted
    _adds_to_copy = False  # it may put entries in an existing folder, though not overwrite

    def __init__(
        self,
        path: str | os.PathLike[str],
        share_id: bytes,
        options: TargetOptions | None = None,
        *,
        name: str = "",
        named: bool = True,
    ) -> None:
        self._id, self._name, self._options = share_id, name, options or TargetOptions()
        self._options.check()
        self._selection = self._options.selection()
        self.is_selective = bool(self._selection)
        self.wanted: dict[int, int] = {}  # by segment, how many of its bytes; absent if none
        self.checking = (0, 0)  # while `prepare` looks through what is on disk: bytes done, and in all
        self._missing: set[int] = set()
        self._picked: PathSet | None = None
        self._update: Update | None = None
        self._is_open = self._has_work = self._aborted = False
        self._root = os.fsencode(path)
        with self._reporting():
            self._locate(Place(path, named=named), may_hold_file=True)
            self.journal = FileJournal(self._area.scratch())
            may_update = self._options.overwrite and self._place.is_taken()
        self.is_update = may_update or bool(self._options.bases)

    @property
    def path(self) -> Path:
        """The result's path, spelled as it was given."""
        return self._place.path

    @property
    def scratch(self) -> Path:
        return Path(os.fsdecode(self._area.main.scratch))

    def _locate(self, place: Place, *, may_hold_file: bool = False) -> None:
        self._place, self._root = place, place.root
        is_taken = place.is_taken() and not (self._options.overwrite or self._adds_to_copy)
        if not is_taken:
            self._check_place()
        self.is_taken = is_taken and not (may_hold_file and place.names_folder)
        self._area = StagingArea(place.root, place.staging_folders(), self._id)
        self._staged = StagedCopy(self._area.path_of)
        self._old = OldCopy(place.root, lambda path: self._area.volume_of(path).keeps_modes)

    def _check_place(self) -> None:
        self._place.check_writable()

    def check_kind(self, *, is_folder: bool) -> None:
        """Refuse a place that holds a file where a folder is to go, or the reverse."""
        with self._reporting():
            self._place.check_kind(is_folder)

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
                self._area.check_still_mounted()
                self._locate(self._final_place())
                self.journal.folder = self.scratch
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
        paths = self.read_part(index, 0, out[: segment.length])
        if digest(out[: segment.length]) != segment.digest:
            others = f" or one of the {len(paths) - 1} files after it" if len(paths) > 1 else ""
            raise errors.cannot_serve(paths[0], f"it{others} has changed")

    def read_part(self, index: int, start: int, out: memoryview) -> list[bytes]:
        """Fill `out` from `start` in a segment, unchecked, and return the paths of the files it came from."""
        paths = []
        for entry, offset, part in self._layout.extents(index, start, len(out)):
            paths.append(below(self._root, entry.path))
            first = paths[-1] if entry.path in self._old.kept else self._area.path_of(entry.path)
            try:
                # In this order a file is found whenever `finish` moves it.
                try:
                    whole = system.read_into(first, offset, out[part])
                except FileNotFoundError:
                    whole = system.read_into(paths[-1], offset, out[part])
            except OSError as error:
                raise errors.cannot_serve(paths[-1], cause_of(error), error) from None
            if not whole:
                raise errors.cannot_serve(paths[-1], "it was cut short")
        return paths

    def old_chunks(self) -> OldChunks | None:
        """After `prepare`: search the files that are here for chunks. None if that can be of no use."""
        if not self._missing or self.is_taken or not (self._old or self._options.bases):
            return None
        files = OldFiles(PathSet(self._manifest.entries.paths), self._selection, self._check_aborted)
        found: dict[bytes, set[int]] = {}
        for index in self.wanted:
            entry, offset, part = next(self._layout.extents(index))
            if index not in self._missing and part.stop == SEGMENT_SIZE:
                found.setdefault(entry.path, set()).add(offset)
        files.add(self._root, self._old.kept, found)
        for base in self._options.bases:
            files.add(real(base))
        if not (parts := files.worth_searching(sum(self.wanted[index] for index in self._missing))):
            return None
        chunks = OldChunks(parts, self._id)

        def on_progress(done: int) -> None:
            self._check_aborted()
            self.checking = (done, chunks.size)

        try:
            chunks.scan(on_progress)
        finally:
            self.checking = (0, 0)
        return chunks

    def finish(self) -> None:
        """Sync the result, put it under its name, and remove staging but for work on other entries."""
        if self._missing or not self._is_open:
            raise ValueError(f"{len(self._missing)} segments are missing, or the target is not open")
        with self._reporting():
            if self.is_taken:
                self._old.check_kept()
                self._sync_parent()
                self._end(keep=self._picked is not None)
                return
            placement = Placement(self._manifest, self._entries, self._area, self._old)
            placement.complete(self._staged, self._check_aborted)
            self._place.check_kind(self._manifest.is_folder)
            extras = self._update.check_again() if self._update else None
            self._old.check_kept()
            try:
                placement.move(extras, replace=self._options.overwrite)
            except FileExistsError:
                raise errors.already_exists(self._root, "", "pass --overwrite") from None
            self._sync_parent()
            self._end(keep=self._picked is not None and bool(self.journal.segments()))
            placement.settle()

    def abort(self) -> None:
        """From any thread: make the long calls that are running fail soon. Their work is kept."""
        self._aborted = True

    def close(self) -> None:
        """Release the lock. Partial work is kept, and so is anything in `scratch`."""
        keep = self._has_work
        with suppress(OSError):
            keep = keep or bool(os.listdir(self.scratch))
        self._end(keep=keep)

    def exists_error(self) -> StorageError:
        """Return the error for a target that exists, when no source has said what the share holds."""
        detail = ", and no source has answered to compare it with"
        return errors.already_exists(self._root, detail, "once one does, pass --overwrite to update it")

    def _sync_parent(self) -> None:
        """Also of use after a run that was killed just before this. A write-only folder cannot be opened."""
        with suppress(PermissionError):
            system.sync([self._place.parent])

    def _end(self, *, keep: bool) -> None:
        self._is_open = False
        self._area.release(keep=keep)

    def _check_aborted(self) -> None:
        if self._aborted:
            raise errors.stopped(self._root)

    def _is_picked(self, entry: Entry) -> bool:
        return self._picked is None or entry.path in self._picked

    def _final_place(self) -> Place:
        place, is_folder = self._place, self._manifest.is_folder
        if place.names_folder and not is_folder and system.kind_at(place.root) in (None, Kind.FOLDER):
            with suppress(FileExistsError):
                os.mkdir(place.root)
            place = Place(place.path / self._name, named=False)
        place.check_kind(is_folder)
        return place

    def _compare(self) -> set[int]:
        self._has_work = True
        self._area.acquire_leftover()
        self._scan_old()
        self._old.keep_right_empty_entries(self._entries)
        if (path := self._old.first_difference(self._manifest, self._entries)) is not None:
            raise self._differs(path)
        return self._recheck().indexes()

    def _differs(self, path: bytes, *, is_certain: bool = True) -> StorageError:
        """The error for a taken target, whose advice depends on whether an update could succeed."""

        def could_update(delete: bool) -> bool:
            options = self._options._replace(delete=delete)
            with suppress(StorageError, OSError):
                self._place.check_writable()
                return Update(
                    self._manifest, self._entries, self._old, options, self._check_aborted
                ).can_replace(path)
            return False

        if could_update(delete=False):
            is_extra = path and path not in self._manifest.entries.paths and could_update(delete=True)
            advice = "pass --overwrite" + (
                ", with --delete if what the share lacks is to go" if is_extra else ""
            )
        else:
            advice = "pass --overwrite --delete" if could_update(delete=True) else ""
        return errors.differs(self._root, path if is_certain else b"", advice)

    def _stage(self) -> set[int]:
        area, staged, old, is_folder = self._area, self._staged, self._old, self._manifest.is_folder
        area.main.acquire()
        self._has_work = area.main.was_used
        self._scan_old()
        area.acquire_inner(is_writable)
        self._has_work = any(volume.staging.was_used for volume in area)
        if not old:
            area.main.check_name()
        for volume in area if is_folder else ():
            volume.check_entries()
        if old:
            old.keep_right_empty_entries(self._entries)
            self._update = Update(self._manifest, self._entries, old, self._options, self._check_aborted)
            self._update.check()
        if self._has_work:
            self.checking = (0, sum(self.wanted.values()))
        self._has_work = True
        unwanted = PathSet() if self._picked is None else PathSet(self._manifest.entries.paths) - self._picked
        staged.saved = area.resume(is_folder, unwanted, self._check_aborted)
        recheck = self._recheck() if staged.saved or old else None
        # A file that is wanted may belong to a segment that is not, and so be right without being found.
        self._has_work = bool(staged.saved and recheck and (recheck.found or unwanted))
        if self._update and recheck:
            self._update.check_segments(self._layout, (i for i in self.wanted if i not in recheck.found))
        empty = [index for index in self.wanted if zeros.is_zero_segment(self._manifest.segments[index])]
        holes: Counter[bytes] = Counter()
        for entry, _, part in (extent for index in empty for extent in self._layout.extents(index)):
            holes[entry.path] += part.stop - part.start
        for volume in area:
            volume.check_room(lambda entry: entry.path not in old.kept, holes, self._options.space_check)
        if is_folder:
            area.make_folders(self._check_aborted, self._inherit)
        for index in empty:
            if not recheck or index not in recheck.found:
                self._store(index, memoryview(zeros.zeros()))
        if not recheck:
            return set(empty)
        total = sum(self.wanted[index] for index in recheck.found)
        self.checking = (0, total)
        for index, data in recheck.to_copy(self._is_picked):
            self._store(index, data)
            self.checking = (self.checking[0] + self.wanted[index], total)
        return recheck.indexes().union(empty)

    def _inherit(self, path: bytes, staged: bytes) -> None:
        if self._old.is_folder(path):
            attributes.inherit(below(self._root, path), staged)

    def _scan_old(self) -> None:
        if os.path.lexists(self._root):
            self.checking = (0, sum(self.wanted.values()))
            self._old.scan(self._manifest.entries, self._check_aborted)
        boundaries = self._old.boundaries(self._area.mounts)
        self._area.divide(
            self._entries, [path for path in boundaries if self._is_picked(Entry(path, Kind.FOLDER))]
        )

    def _recheck(self) -> Recheck:
        recheck = Recheck(self._manifest, self._layout, self._staged, self._old, self._check_aborted)
        done, total = 0, sum(self.wanted.values())
        for index, size in self.wanted.items():
            # A segment that is wanted in part can be compared only once it has been fetched.
            if not recheck.find(index) and self.is_taken and size == self._manifest.segments.lengths[index]:
                entry, *others = (entry for entry, _, _ in self._layout.extents(index))
                raise self._differs(entry.path, is_certain=not others)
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
                raise self._differs(entry.path)
            if self._update:
                self._update.check_entry(entry.path)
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

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error.filename2 or error.filename or self._root, error) from None

    def _failure(self, path: str | bytes, error: OSError) -> StorageError:
        return errors.cannot_write(path, error, sum(self.wanted[index] for index in self._missing.copy()))
