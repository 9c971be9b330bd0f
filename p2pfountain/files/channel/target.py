"""The target of one version of a channel: an update that changes only what the channel has put there."""

import filecmp
import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.channel.ledger import FOLDER_MARK, Ledger, Marks, file_mark, mark_at
from p2pfountain.files.moving import remove
from p2pfountain.files.system import below
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.files.tree import CHANNEL_RECORDS_NAME, Tree
from p2pfountain.formats.entries import FILE_KINDS, Entries, Entry, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Version


class InTheWayError(StorageError):
    """Files of the user's have turned out to differ from the version's. Try again with them as `kept`."""

    def __init__(self, root: bytes, paths: list[bytes]) -> None:
        super().__init__(
            f"cannot write {printable(below(root, paths[0]))}: a file of your own is there, or it was "
            "changed here. Move it away, or pass --overwrite to replace it."
        )
        self.paths = paths


class VersionTarget(Target):
    """Puts `version` at `path`, and removes what earlier versions put there and this one does not name.

    What the ledger does not know, or knows in another state, is the user's. Unless `options` say to overwrite
    it stays, and the version's entry of that path is left out. `kept` lists those paths; it starts with the
    ones that an earlier attempt has found. With an empty ledger this is a fetch like any other.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        version: Version,
        options: TargetOptions,
        ledger: Ledger,
        kept: Iterable[bytes] = (),
        *,
        name: str = "",
        named: bool = True,
    ) -> None:
        self._version, self._ledger, self.kept = version, ledger, PathSet(kept)
        self._may_replace = options.overwrite
        if ledger.version:
            removable = None if options.delete else self._is_removable
            options = options._replace(overwrite=True, delete=True, removable=removable)
        super().__init__(path, version.share_id, options, name=name, named=named)
        # Peers are told so before the manifest is known, or they would wait for us to pass on what we leave.
        with self._reporting():
            is_edited = self._is_guarded and ledger.has_edits(self._root)
        self.is_selective = self.is_selective or bool(self.kept) or is_edited

    @property
    def root(self) -> bytes:
        return self._root

    @property
    def _is_guarded(self) -> bool:
        """Whether the update has to tell the user's files from the channel's."""
        return self._options.overwrite and not self._may_replace

    def prepare(self, manifest: Manifest, entries: Sequence[Entry] | None = None) -> set[int]:
        self._manifest = manifest
        wanted = self._selection.pick(manifest)
        with self._reporting():
            self._check_kind(manifest.is_folder)
            self._locate(self._final_place())
            self._ledger.recognize(self._root, self._check_aborted)
            if self._is_guarded:
                self.kept |= PathSet(self._in_the_way(wanted, are_staged=False))
        if b"" in self.kept:
            raise InTheWayError(self._root, [b""])
        left_out, taken = PathSet([*self.kept, CHANNEL_RECORDS_NAME]), Entries()
        for entry in wanted:
            if entry.path in left_out or entry.path.rpartition(b"/")[0] in left_out:
                left_out.add(entry.path)
            else:
                taken.append(*entry)
        self.is_selective = self.is_selective or len(taken) < len(wanted)
        return super().prepare(manifest, taken)

    def _check_kind(self, is_folder: bool) -> None:
        kind = system.kind_at(self._root)
        if (
            self._ledger.version
            and not self._place.names_folder
            and kind
            and is_folder != (kind is Kind.FOLDER)
        ):
            old, new = ("file", "folder") if is_folder else ("folder", "file")
            raise StorageError(
                f"cannot update {printable(self._root)}: it is a {old}, and version {self._version.number} "
                f"is a {new}. Move it away. A copy made with --atomic can take either."
            )

    def finish(self) -> None:
        ledger, encoded = self._ledger, self._manifest.encode()
        with self._reporting():
            if self._is_guarded and (paths := self._in_the_way(self._entries, are_staged=True)):
                for path in paths:  # Or the next attempt would set them aside, and staging would stay.
                    remove(self._area.path_of(path))
                raise InTheWayError(self._root, paths)
            if not self.is_taken:
                self._old.check_kept()  # Or an edit that was made meanwhile would get a mark.
                marks = self._marks_to_come()
                if (self._version, marks) != (ledger.version, ledger.marks):
                    ledger.save(self._version, encoded, marks, is_finished=False)
        super().finish()
        with self._reporting():
            ledger.save(self._version, encoded, self._marks_now(), is_finished=True)

    def _is_removable(self, tree: Tree, path: bytes) -> bool:
        if self._may_replace and path in self._ledger.marks:
            return True
        return self._ledger.owns(tree, path)

    def _in_the_way(self, entries: Entries, *, are_staged: bool) -> list[bytes]:
        """Return the entries at whose paths the user has something else.

        Until they `are_staged`, a file that has the right size may yet turn out to be the same.
        """
        found = []
        with Tree(self._root) as tree:
            for entry in entries:
                self._check_aborted()
                if are_staged and entry.path in self._old.kept:
                    continue
                mark = mark_at(tree, entry.path)
                if mark is None or mark == _mark_without_data(entry):
                    continue
                if mark == FOLDER_MARK:
                    is_free = self._is_all_removable(tree, entry.path)
                elif mark in self._ledger.marks.get(entry.path, ()):
                    is_free = True
                else:
                    is_free = mark.startswith(b"f%x " % entry.size) and entry.kind in FILE_KINDS
                    if is_free and are_staged and entry.size:
                        staged = self._area.path_of(entry.path)
                        is_free = filecmp.cmp(staged, below(self._root, entry.path), shallow=False)
                if not is_free:
                    found.append(entry.path)
        return found

    def _is_all_removable(self, tree: Tree, folder: bytes) -> bool:
        with Tree(below(self._root, folder)) as inner:
            paths = [folder, *(folder + b"/" + path for path, _ in inner.walk())]
        return all(self._ledger.owns(tree, path) for path in paths)

    def _marks_to_come(self) -> Marks:
        """Return the ledger's marks, with those that the version's entries will have once in place."""
        marks = dict(self._ledger.marks)
        for entry in self._entries:
            self._check_aborted()
            if mark := _mark_without_data(entry):
                new = [mark]
            else:
                is_kept = entry.path in self._old.kept
                path = below(self._root, entry.path) if is_kept else self._area.path_of(entry.path)
                status = system.status_at(path)  # An empty file is made later; `recognize` knows it.
                new = [file_mark(entry.size, status.st_mtime_ns if status else 0)]
                new += [file_mark(entry.size, entry.attributes.modified)] if entry.attributes else []
            marks[entry.path] = tuple(dict.fromkeys([*marks.get(entry.path, ()), *new]))
        return marks

    def _marks_now(self) -> Marks:
        """Return the marks of the version's entries, and of what is left of the channel's outside them."""
        placed, marks = PathSet(self._entries.paths), Marks()
        with Tree(self._root) as tree:
            for path in PathSet([*self._ledger.marks, *placed]):
                mark = mark_at(tree, path)
                if mark and (path in placed or mark in self._ledger.marks[path]):
                    marks[path] = (mark,)
                elif mark and path in self.kept:  # It is the channel's again if the edit is undone.
                    marks[path] = self._ledger.marks[path]
        return marks

    def _stage(self) -> set[int]:
        self._area.main.acquire()
        with suppress(OSError):  # It only saves work.
            self._take_over_earlier_work()
        return super()._stage()

    def _take_over_earlier_work(self) -> None:
        """Keep what was fetched of a version that this one has overtaken. Its segments are hashed again."""
        staging = self._area.main
        left = (staging.folder + b"/" + name + b"/data" for name in os.listdir(staging.folder))
        earlier = next((data for data in left if os.path.lexists(data)), None)
        if earlier is None or os.path.lexists(staging.data):
            return
        with Tree(earlier) as tree:
            for entry in self._entries:
                # A file gets its executable bit when it is made.
                with suppress(OSError):
                    mode = tree.status(entry.path).st_mode
                    if stat.S_ISREG(mode) and bool(mode & stat.S_IXUSR) != (entry.kind is Kind.EXECUTABLE):
                        remove(below(earlier, entry.path))
        os.makedirs(os.path.dirname(staging.data), exist_ok=True)
        os.rename(earlier, staging.data)


def _mark_without_data(entry: Entry) -> bytes | None:
    if entry.kind is Kind.SYMLINK:
        return b"l" + entry.target
    return FOLDER_MARK if entry.kind is Kind.FOLDER else None
