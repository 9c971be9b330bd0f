"""Whether an update of an older copy can succeed. What cannot is refused before the download."""

from collections.abc import Callable, Iterable

from p2pfountain.errors import StorageError
from p2pfountain.files.target.existing.extras import Extras
from p2pfountain.files.target.existing.obstacles import Obstacles
from p2pfountain.files.target.existing.old_copy import OldCopy
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet


class Update:
    """The checks of one update of the wanted `entries`. Each raises `StorageError` for an obstacle.

    An entry that cannot be replaced is no obstacle unless it differs. For a small file of the right size,
    only its fetched segment may show that.
    """

    _obstacles: Obstacles
    _doubtful: Entries  # the files that may differ, but not in kind or size

    def __init__(
        self,
        manifest: Manifest,
        entries: Entries,
        old: OldCopy,
        options: TargetOptions,
        check_aborted: Callable[[], None],
    ) -> None:
        self._manifest, self._entries, self._old, self._options = manifest, entries, old, options
        self._check_aborted = check_aborted
        self._extras: Extras | None = None
        self._blocked: dict[bytes, StorageError] = {}

    def check(self) -> None:
        """Check all that is known to differ without reading any file."""
        old, options = self._old, self._options
        opened = PathSet([b"", *self._entries.paths] if self._manifest.top else ())
        if options.delete and old.is_folder(b""):
            named = PathSet(self._manifest.entries.paths)
            wanted = PathSet(self._entries.paths)
            passed_over = PathSet(
                e.path for e in self._manifest.entries if e.kind is not Kind.FOLDER and e.path not in wanted
            )
            self._extras = Extras(old.root, named, passed_over, options, self._check_aborted)
        extra_paths = self._extras.paths() if self._extras else []
        opened |= PathSet(extra_paths if opened else ())
        self._obstacles = obstacles = Obstacles(
            old.root, opened, self._extras.retained if self._extras else None
        )
        for path in extra_paths:
            if error := obstacles.to_removing(path):
                raise error
        self._doubtful = Entries()
        for entry in self._entries:
            self._check_aborted()
            if entry.path in old.kept or not old.has_folder_for(entry.path):
                continue
            if not old.matches_metadata(entry):
                if error := obstacles.to_writing(entry):
                    raise error
            elif entry.kind is not Kind.FOLDER:
                self._doubtful.append(*entry)

    def check_segments(self, layout: Layout, missing: Iterable[int]) -> None:
        """Once the right files are kept, check the segments that are to be fetched: in each, one differs."""
        self._find_blocked(entry for entry in self._doubtful if entry.path not in self._old.kept)
        for index in missing if self._blocked else ():
            paths = [entry.path for entry, _, _ in layout.extents(index)]
            if all(path in self._blocked for path in paths):
                raise self._blocked[paths[0]]

    def _find_blocked(self, entries: Iterable[Entry]) -> None:
        self._blocked = {}
        for entry in entries:
            self._check_aborted()
            if error := self._obstacles.to_writing(entry):
                self._blocked[entry.path] = error

    def check_entry(self, path: bytes) -> None:
        """Check a file that has turned out to differ."""
        if error := self._blocked.get(path):
            raise error

    def check_again(self) -> Extras | None:
        """Check everything that is about to be moved or removed, and return the latter."""
        self.check()
        self._find_blocked(self._doubtful)
        for error in self._blocked.values():
            raise error
        return self._extras

    def can_replace(self, path: bytes) -> bool:
        """Whether the update could succeed, given that the entry at `path` differs."""
        try:
            self.check()
        except StorageError:
            return False
        self._find_blocked(entry for entry in self._doubtful if entry.path == path)
        return path not in self._blocked
