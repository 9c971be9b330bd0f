"""Finding the segments that need no fetching, by hashing saved work and an older copy."""

from collections.abc import Callable, Container, Iterable, Iterator

from p2pfountain.files import system
from p2pfountain.files.system import below
from p2pfountain.files.target.existing.old_copy import OldCopy
from p2pfountain.files.target.staging.staged import StagedCopy
from p2pfountain.formats.entries import Entry
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest, digest
from p2pfountain.formats.path_set import PathSet


class Recheck:
    """One search for segments on disk. `check_aborted` is called before each read, and raises to stop."""

    def __init__(
        self,
        manifest: Manifest,
        layout: Layout,
        staged: StagedCopy,
        old: OldCopy,
        check_aborted: Callable[[], None],
    ) -> None:
        self._segments, self._layout = manifest.segments, layout
        self._staged, self._old, self._check_aborted = staged, old, check_aborted
        self._buffer = memoryview(bytearray(max(self._segments.lengths, default=0)))
        # For each segment that was found: the files to take from staging. The rest are in the old copy.
        self.found: dict[int, Container[bytes]] = {}

    def find(self, index: int) -> bool:
        """Return whether a segment is on disk with the right hash, and if so add it to `found`."""
        saved = self._staged.saved
        for from_staging in (saved, ()) if saved and self._old else (saved,):
            if self._load(index, from_staging):
                self.found[index] = from_staging
                return True
        return False

    def indexes(self) -> set[int]:
        """Return the segments that were found."""
        return {index for index in self.found}  # noqa: C416 (`set(...)` is one long call)

    def keep_right_files(self, wanted: Iterable[int], picked: Callable[[Entry], bool]) -> None:
        """Mark as kept each file of the old copy whose segments were all found there."""
        right, wrong = PathSet(), PathSet(self._staged.saved)
        for index in wanted:
            for entry, _, _ in self._layout.extents(index):
                if index not in self.found:
                    wrong.add(entry.path)
                elif picked(entry) and self._old.matches_metadata(entry):
                    right.add(entry.path)
        self._old.kept |= right - wrong

    def to_copy(self, picked: Callable[[Entry], bool]) -> Iterator[tuple[int, memoryview]]:
        """Yield the index and bytes of each segment found in an old file that is not kept, verified again."""
        for index, from_staging in self.found.items():
            for entry, _, _ in self._layout.extents(index):
                if entry.path not in from_staging and entry.path not in self._old.kept and picked(entry):
                    if not self._load(index, from_staging):
                        raise self._old.changed(entry.path)
                    yield index, self._buffer[: self._segments[index].length]
                    break

    def _load(self, index: int, from_staging: Container[bytes]) -> bool:
        for entry, offset, part in self._layout.extents(index):
            self._check_aborted()
            if not self._read(entry.path, offset, self._buffer[part], entry.path in from_staging):
                return False
        length, expected = self._segments[index]
        return digest(self._buffer[:length]) == expected

    def _read(self, path: bytes, offset: int, out: memoryview, staged: bool) -> bool:
        if staged:
            path = self._staged.path_of(path)
            # A segment of zeros is made anew, which is quicker than reading it.
            unwritten = len(out) == SEGMENT_SIZE and system.is_hole(path, offset, len(out))
            return not unwritten and system.read_into(path, offset, out)
        try:
            return self._old.has_bytes(path, offset + len(out)) and system.read_into(
                below(self._old.root, path), offset, out
            )
        except OSError:
            return False  # It can still be replaced.
