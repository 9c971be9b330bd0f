"""Which entries of a follower's copy it has put there itself, so that it never touches the user's.

An entry is the channel's while it bears a mark that the ledger has for its path: its kind with its size and
time, or a symlink's target. The marks of new files are saved before they are moved into place, beside those
of the old ones. So wherever a crash stops an update, the next run knows every file, whichever version it
then fetches.
"""

import stat
from collections.abc import Callable
from contextlib import suppress

import msgpack

from p2pfountain.files import system
from p2pfountain.files.state import StateFolder
from p2pfountain.files.tree import Tree
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import Manifest, digest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.version import Version

LEDGER_VERSION = 1
FOLDER_MARK = b"d"
Marks = dict[bytes, tuple[bytes, ...]]  # by path


def file_mark(size: int, modified: int) -> bytes:
    return b"f%x %x" % (size, modified)


def mark_at(tree: Tree, path: bytes) -> bytes | None:
    """Return the mark of what is at `path`, or None if nothing is. No symlink is followed."""
    try:
        status = tree.status(path)
        if stat.S_ISLNK(status.st_mode):
            return b"l" + tree.link_target(path)
    except OSError as error:
        if error.errno in system.NOT_THERE:
            return None
        raise
    if stat.S_ISREG(status.st_mode):
        return file_mark(status.st_size, status.st_mtime_ns)
    return FOLDER_MARK if stat.S_ISDIR(status.st_mode) else b"?"


class Ledger:
    """The record `name` in `folder`, for one copy. Its methods block.

    `version` is the last that began to be put in place, and `manifest` is that version's, encoded.
    """

    def __init__(self, folder: StateFolder, name: str, channel_id: bytes) -> None:
        self._folder, self._name = folder, name
        self.version: Version | None = None
        self.manifest = b""
        self.marks: Marks = {}
        self.is_finished = True  # false from before the first file is moved until after the last
        self._saved = b""  # the hash of the record
        if (data := folder.load(name, LEDGER_VERSION)) is not None:
            self._saved = digest(data)
            encoded, self.manifest, self.marks, self.is_finished = msgpack.unpackb(data, use_list=False)[:4]
            self.version = Version.decode(encoded, channel_id)

    def save(self, version: Version, manifest: bytes, marks: Marks, *, is_finished: bool) -> None:
        data = msgpack.packb([version.encoded, manifest, marks, is_finished])
        # A copy that is only checked needs no room on its disk.
        if (hashed := digest(data)) != self._saved:
            self._folder.save(self._name, LEDGER_VERSION, data)
        self.version, self.manifest, self.marks, self.is_finished = version, manifest, marks, is_finished
        self._saved = hashed

    def forget(self) -> None:
        with suppress(FileNotFoundError):
            (self._folder.path / self._name).unlink()

    def owns(self, tree: Tree, path: bytes) -> bool:
        return path in self.marks and mark_at(tree, path) in self.marks[path]

    def has_edits(self, root: bytes) -> bool:
        """Whether something else is at the path of one of its entries."""
        with Tree(root) as tree:
            return any(mark_at(tree, path) not in (None, *marks) for path, marks in self.marks.items())

    def recognize(self, root: bytes, check_aborted: Callable[[], None]) -> None:
        """Mark anew the files that have another time but still the right bytes, as after `cp -r`."""
        touched: dict[bytes, bytes] = {}
        with Tree(root) as tree:
            for path, marks in self.marks.items():
                check_aborted()
                mark = mark_at(tree, path) or b""
                if mark not in marks and mark[:1] == b"f" and any(_size(mark) == _size(m) for m in marks):
                    touched[path] = mark
            if touched:
                right = _right_files(tree, Manifest.decode(self.manifest), touched, check_aborted)
                self.marks = self.marks | {path: (touched[path],) for path in right}

    def outline(self, root: bytes, also: list[bytes]) -> bytes:
        """Return a hash that changes when one of the channel's entries, or of those in `also`, does."""
        with Tree(root) as tree:
            return digest(b"\0".join(mark_at(tree, path) or b"" for path in [*self.marks, *also]))


def _size(mark: bytes) -> bytes:
    return mark.partition(b" ")[0]


def _right_files(
    tree: Tree, manifest: Manifest, paths: dict[bytes, bytes], check_aborted: Callable[[], None]
) -> PathSet:
    """Return those of the files whose segments all have the manifest's hashes."""
    layout = Layout(manifest.entries, manifest.segments.lengths)
    right = PathSet(entry.path for entry in manifest.entries if entry.path in paths)
    for index in layout.bytes_by_segment(paths):
        check_aborted()
        length, expected = manifest.segments[index]
        buffer, extents = memoryview(bytearray(length)), list(layout.extents(index))
        try:
            is_read = all(tree.read_into(entry.path, offset, buffer[part]) for entry, offset, part in extents)
        except OSError:
            is_read = False
        if not is_read or digest(buffer) != expected:
            right -= PathSet(entry.path for entry, _, _ in extents)
    return right
