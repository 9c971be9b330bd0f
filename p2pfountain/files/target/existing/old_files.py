"""Which of the files that are already here are searched for the chunks that a fetch needs.

A file that the share names and that differs is always searched. Other files are searched only as far as that
could be quicker than fetching: first those that the share does not name, and then what is unchanged.
"""

import enum
import os
import stat
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress

from p2pfountain.files import system
from p2pfountain.files.target.existing.old_chunks import Part
from p2pfountain.files.tree import NOT_CONTENT, Tree
from p2pfountain.formats.entries import Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.selection import Selection

# Bytes of other files: so many, and so many more for each that is missing. Searching 32 takes about as long
# as fetching one at 100 Mbit/s.
LEAST_SEARCHED, SEARCHED_FOR_EACH = 64 << 20, 32
_MOST_UNNAMED = 100_000  # entries, beyond the share's own number; the target may be someone's home folder


class _Rank(enum.IntEnum):
    CHANGED = enum.auto()
    UNNAMED = enum.auto()
    UNCHANGED = enum.auto()


class OldFiles:
    """Lists files in manifest order, so that bytes which follow each other in the share do so here too."""

    def __init__(self, named: PathSet, selection: Selection, check_aborted: Callable[[], None]) -> None:
        self._named, self._selection, self._check_aborted = named, selection, check_aborted
        self._parts: list[Part] = []
        self._ranks: list[_Rank] = []

    def add(
        self, root: bytes, kept: Container[bytes] = (), found: dict[bytes, set[int]] | None = None
    ) -> None:
        """Add a file or folder. `kept` files are right, and `found` has the offsets of the right segments."""
        for path, size in self._files(root):
            if path in kept:
                self._append(Part(root, path, 0, size), _Rank.UNCHANGED)
            elif found and (offsets := found.get(path)):
                for at in range(0, size, SEGMENT_SIZE):
                    rank = _Rank.UNCHANGED if at in offsets else _Rank.CHANGED
                    self._append(Part(root, path, at, min(SEGMENT_SIZE, size - at)), rank)
            else:
                is_named = not path or path in self._named
                self._append(Part(root, path, 0, size), _Rank.CHANGED if is_named else _Rank.UNNAMED)

    def _append(self, part: Part, rank: _Rank) -> None:
        self._parts.append(part)
        self._ranks.append(rank)

    def _files(self, root: bytes) -> Iterator[tuple[bytes, int]]:
        with suppress(OSError), Tree(root) as tree:
            top = os.lstat(root)
            if stat.S_ISREG(top.st_mode) and top.st_size:
                yield b"", top.st_size
            if not stat.S_ISDIR(top.st_mode):
                return
            devices, left = {b"": top.st_dev}, _MOST_UNNAMED + len(self._named)

            def is_skipped(path: bytes) -> bool:
                return path not in self._named and (left <= 0 or path.rpartition(b"/")[2] in NOT_CONTENT)

            for path, status in tree.walk(devices.__contains__, is_skipped, lambda path, error: None):
                self._check_aborted()
                kind, is_named = system.kind_of(status), path in self._named
                left -= not is_named
                is_mount = status.st_dev != devices[path.rpartition(b"/")[0]]
                if kind is None or self._selection.excludes(path, kind):
                    continue
                if kind is Kind.FOLDER and (is_named or not is_mount):
                    devices[path] = status.st_dev
                elif stat.S_ISREG(status.st_mode) and status.st_size:
                    yield path, status.st_size

    def worth_searching(self, missing_bytes: int) -> Sequence[Part]:
        budget = LEAST_SEARCHED + SEARCHED_FOR_EACH * missing_bytes
        chosen = [rank is _Rank.CHANGED for rank in self._ranks]
        for wanted in _Rank.UNNAMED, _Rank.UNCHANGED:
            for number, (part, rank) in enumerate(zip(self._parts, self._ranks, strict=True)):
                if rank is wanted and part.size <= budget:
                    chosen[number], budget = True, budget - part.size
        parts: list[Part] = []
        for part, is_chosen in zip(self._parts, chosen, strict=True):
            last = parts[-1] if parts else None
            if is_chosen and last and last[:2] == part[:2] and last.offset + last.size == part.offset:
                parts[-1] = last._replace(size=last.size + part.size)
            elif is_chosen:
                parts.append(part)
        return parts
