"""The entries of a share, and the checks that make an untrusted list of them safe to create.

An entry is encoded as (depth, name, kind, detail), in depth-first order with siblings sorted. So a tree has
one encoding, and a list that passes `parse_entries` has no path that is absolute, is repeated, climbs
out, or leads through a link or a file.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, overload

from p2pfountain.errors import InputError
from p2pfountain.formats.text import quoted

MAX_ENTRIES = 4_000_000
MAX_DEPTH = 256
# The longest path that Linux takes. It also bounds a name and the target of a link.
MAX_PATH_SIZE = 4095
# Whole paths are kept in memory, where ten bytes of manifest could otherwise cost four thousand.
MAX_TOTAL_PATH_SIZE = 512 << 20
# No set-id bits: they would let the sender run code as whoever fetches. A folder may be sticky.
FILE_MODE_BITS, FOLDER_MODE_BITS = 0o777, 0o1777
TIMES = range(-(1 << 63), 1 << 63)


class Kind(IntEnum):
    FILE = 0
    EXECUTABLE = 1
    FOLDER = 2
    SYMLINK = 3


FILE_KINDS = (Kind.FILE, Kind.EXECUTABLE)


def mode_bits(kind: Kind) -> int:
    """Return the bits that the mode of such an entry may have."""
    return FOLDER_MODE_BITS if kind is Kind.FOLDER else 0 if kind is Kind.SYMLINK else FILE_MODE_BITS


class Attributes(NamedTuple):
    """What a share that was made with `--preserve` also says of each entry, and of its top."""

    mode: int  # within `FILE_MODE_BITS`, or for a folder `FOLDER_MODE_BITS`
    modified: int  # nanoseconds since 1970, within 64 bits


class Entry(NamedTuple):
    """A file, folder or symlink of a share.

    `path` is relative, with `/` between names. It is empty for the one entry of a single-file share.
    """

    path: bytes
    kind: Kind
    size: int = 0
    target: bytes = b""
    attributes: Attributes | None = None


_KINDS = tuple(Kind)


class Entries(Sequence[Entry]):
    """A sequence that is stored by column, and makes each `Entry` on demand.

    The garbage collector tracks every named tuple, and a pass over millions would stop the event loop.
    Either every entry has attributes, or none has.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._paths: list[bytes] = []
        self._kinds, self._sizes = bytearray(), array("Q")
        self._targets: dict[int, bytes] = {}
        self._modes, self._times = array("H"), array("q")
        for entry in entries:
            self.append(*entry)

    def append(
        self,
        path: bytes,
        kind: Kind,
        size: int = 0,
        target: bytes = b"",
        attributes: Attributes | None = None,
    ) -> None:
        if attributes:
            self._modes.append(attributes.mode)
            self._times.append(attributes.modified)
        if target:
            self._targets[len(self._paths)] = target
        self._paths.append(path)
        self._kinds.append(kind)
        self._sizes.append(size)

    @property
    def paths(self) -> Sequence[bytes]:
        return self._paths

    @property
    def sizes(self) -> Sequence[int]:
        return self._sizes

    def __len__(self) -> int:
        return len(self._paths)

    @overload
    def __getitem__(self, index: int) -> Entry: ...
    @overload
    def __getitem__(self, index: slice) -> "Entries": ...
    def __getitem__(self, index: int | slice) -> "Entry | Entries":
        if isinstance(index, slice):
            return Entries(self[number] for number in range(len(self))[index])
        path = self._paths[index]
        target = self._targets.get(index % len(self._paths), b"")
        attributes = Attributes(self._modes[index], self._times[index]) if self._modes else None
        return Entry(path, _KINDS[self._kinds[index]], self._sizes[index], target, attributes)

    def __iter__(self) -> Iterator[Entry]:
        make, targets = tuple.__new__, self._targets  # twice as fast as calling `Entry`
        modes, times = self._modes, self._times
        for index, (path, kind, size) in enumerate(zip(self._paths, self._kinds, self._sizes, strict=True)):
            attributes = make(Attributes, (modes[index], times[index])) if modes else None
            yield make(Entry, (path, _KINDS[kind], size, targets.get(index, b""), attributes))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Entries):
            return NotImplemented
        return vars(self) == vars(other)


def entry_rows(entries: Iterable[Entry]) -> Iterator[tuple[int, bytes, int, int | bytes]]:
    """Yield the (depth, name, kind, detail) row of each entry of a folder."""
    symlink = Kind.SYMLINK
    for path, kind, size, target, _ in entries:
        yield path.count(b"/"), path.rpartition(b"/")[2], int(kind), target if kind is symlink else size


def parse_entries(rows: Iterable[tuple[Any, ...]]) -> Entries:
    """Check untrusted (depth, name, kind, detail) rows, and return the folder's entries."""
    entries = Entries()
    kinds, folder, symlink = _KINDS, Kind.FOLDER, Kind.SYMLINK
    # For each folder from the top down to the latest entry: its path, and the last name seen in it.
    prefixes, last_names = [b""], [b""]
    total = 0
    for depth, name, number, detail in rows:
        if type(depth) is not int or type(name) is not bytes or type(number) is not int:
            raise bad_manifest("an entry is malformed")
        if not 0 <= depth < len(prefixes):
            raise bad_manifest(f"{quoted(name)} is not directly inside a folder")
        if name in (b"", b".", b"..") or 0x2F in name or 0 in name:
            raise bad_manifest(f"{quoted(name)} is not a plain name")
        path = prefixes[depth] + name
        if name <= last_names[depth]:
            raise bad_manifest(f"{quoted(path)} is repeated or out of order")
        total += len(path)
        if depth >= MAX_DEPTH or len(path) > MAX_PATH_SIZE or total > MAX_TOTAL_PATH_SIZE:
            raise bad_manifest(f"{quoted(path)} is past the limits on nesting and the length of paths")
        del prefixes[depth + 1 :], last_names[depth:]
        last_names.append(name)
        kind = kinds[number] if 0 <= number < len(kinds) else None
        if kind is symlink:
            if type(detail) is not bytes or not 0 < len(detail) <= MAX_PATH_SIZE or 0 in detail:
                raise bad_manifest(f"the symlink {quoted(path)} has no usable target")
            entries.append(path, symlink, 0, detail)
            continue
        if kind is None or type(detail) is not int or detail < 0 or (kind is folder and detail):
            raise bad_manifest(f"the kind or size of {quoted(path)} is malformed")
        entries.append(path, kind, detail)
        if kind is folder:
            prefixes.append(path + b"/")
            last_names.append(b"")
    return entries


def parse_attributes(entry: Entry, mode: object, modified: object) -> Attributes:
    """Check the untrusted attributes of an entry, or of the top, whose path is empty."""
    path, kind = entry.path, entry.kind
    allowed = mode_bits(kind)
    if type(mode) is not int or type(modified) is not int or mode & ~allowed or modified not in TIMES:
        raise bad_manifest(f"the mode or time of {quoted(path) if path else 'its top'} is malformed")
    if path and kind is not Kind.FOLDER and bool(mode & 0o100) != (kind is Kind.EXECUTABLE):
        raise bad_manifest(f"the mode of {quoted(path)} does not agree with its kind")
    return Attributes(mode, modified)


def bad_manifest(cause: str) -> InputError:
    return InputError(f"cannot use the share's manifest: {cause}. Ask the sender for a new link.")
