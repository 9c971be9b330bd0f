"""Comparing the files at a path with a manifest that is known, so that what is still right can be served."""

import os
import stat
import struct
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from blake3 import blake3

from p2pfountain.files.source.listing import ENTRIES_PER_REPORT, Progress
from p2pfountain.files.source.source import Source
from p2pfountain.files.source.stamps import Change, Stamps
from p2pfountain.files.system import below, kind_of
from p2pfountain.files.tree import NOT_CONTENT, Tree
from p2pfountain.formats.entries import FILE_KINDS, Entry, Kind
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import cause_of, printable

# For each entry: checksums of its size and modification time, and of its change time.
_MARK = struct.Struct("<II")
_NO_MARK = bytes(_MARK.size)
_MOST_SUSPECTS = 3  # that are named besides the first
_Seen = os.stat_result | OSError


@dataclass
class Findings:
    """How a path differs from its share. Modes and times do not count."""

    missing: PathSet = field(default_factory=PathSet)
    changed: dict[bytes, str] = field(default_factory=dict)  # what is there but wrong, and how
    strays: list[bytes] = field(default_factory=list)  # what the share does not name
    damaged: list[int] = field(default_factory=list)  # the segments that cannot be served
    affected: int = 0  # the files that nothing is wrong with, but that are in such a segment
    outline: bytes = b""  # as `outline` would have returned it
    # Of each file when it was last known to be right: they tell which of a segment's files has been edited.
    marks: bytes = b""

    @property
    def is_whole(self) -> bool:
        return not (self.missing or self.changed or self.damaged)

    def differs_as(self, other: "Findings") -> bool:
        return (self.changed, self.strays, self.damaged) == (other.changed, other.strays, other.damaged)


def outline(source: Source, report: Progress) -> bytes:
    """Return a hash that changes when an entry comes, goes or is written. No file is read."""
    hasher = blake3()
    for path, entry, seen in _survey(source, report):
        hasher.update(_outline_of(path, entry, seen))
    return hasher.digest()


def marks_of(source: Source, report: Progress) -> bytes:
    """Return the marks of files that are known to be right, as those just fetched are. No file is read."""
    found = {path: _mark(entry, seen) for path, entry, seen in _survey(source, report) if entry}
    return b"".join(found.get(path, _NO_MARK) for path in source.entries.paths)


def inspect(
    source: Source,
    report: Progress,
    marks: bytes = b"",
    doubted: Collection[int] = (),
    hashed_as: Stamps | None = None,
) -> Findings:
    """Compare `source`, made by `Source.known`, with its manifest.

    Only the segments that the hash cache does not know are read, and the `doubted` ones. `marks` are those
    of the last findings. `hashed_as` has the stamps of a scan that has just found the share whole.
    """
    manifest, findings, hasher = source.manifest, Findings(), blake3()
    found: dict[bytes, bytes] = {}
    for path, entry, seen in _survey(source, report):
        hasher.update(_outline_of(path, entry, seen))
        if entry is None:
            findings.strays.append(path)
            continue
        found[path] = _mark(entry, seen)
        if cause := _difference(source, entry, seen):
            findings.changed[path] = cause
        # A file that has grown may still begin with the share's bytes.
        if not isinstance(seen, OSError) and stat.S_ISREG(seen.st_mode) and seen.st_size >= entry.size:
            source.stamps.add(path, seen)
            hashed_as = hashed_as if hashed_as and hashed_as.compare(path, seen) is Change.NONE else None
    findings.outline = hasher.digest()
    if source.is_folder and b"" not in found:
        findings.missing.add(b"")
    for entry in manifest.entries:
        if entry.path not in found and not _is_below_any(entry.path, findings.changed):
            findings.missing.add(entry.path)
    if not (hashed_as and findings.is_whole):
        hashes = source.hash_present(report, findings.changed.setdefault, doubted)
        pairs = enumerate(manifest.segments.pairs())
        findings.damaged = [index for index, (_, wanted) in pairs if hashes[index] != wanted]
    in_doubt = PathSet(path for index in findings.damaged for path in source.paths_in(index))
    before, paths = {}, manifest.entries.paths
    is_known = len(marks) == len(paths) * _MARK.size
    for number, path in enumerate(paths) if in_doubt else ():
        if path in in_doubt and path in found:
            before[path] = marks[number * _MARK.size : (number + 1) * _MARK.size] if is_known else _NO_MARK
    findings.marks = b"".join(before.get(path) or found.get(path, _NO_MARK) for path in paths)
    _name_edited_files(source, findings, before, found)
    findings.affected = sum(path in found and path not in findings.changed for path in in_doubt)
    return findings


def _survey(source: Source, report: Progress) -> Iterator[tuple[bytes, Entry | None, _Seen]]:
    """Yield what is on disk, with the entry of that path if there is one. No stray folder is entered."""
    entries, listing = source.manifest.entries, source.listing
    top_entry = Entry(b"", Kind.FOLDER) if source.is_folder else entries[0]
    try:
        top = os.stat(source.root)
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        yield b"", top_entry, error
        return
    yield b"", top_entry, top
    if not source.is_folder or kind_of(top) is not Kind.FOLDER:
        return
    numbers = {path: number for number, path in enumerate(entries.paths)}
    failures: list[tuple[bytes, OSError]] = []

    def entry_at(path: bytes) -> Entry | None:
        return entries[numbers[path]] if path in numbers else None

    def is_folder(path: bytes) -> bool:
        return path in numbers and entries[numbers[path]].kind is Kind.FOLDER

    def is_ignored(path: bytes) -> bool:
        ours = path in NOT_CONTENT or listing.is_state(path)
        return path not in numbers and (ours or listing.is_left_out(path, is_folder=True))

    with Tree(source.root) as tree:
        try:
            for count, (path, status) in enumerate(
                tree.walk(is_folder, is_ignored, lambda *failure: failures.append(failure)), 1
            ):
                if count % ENTRIES_PER_REPORT == 0:
                    report(0, source.manifest.size)
                yield path, entry_at(path), status
        except OSError as error:
            yield b"", top_entry, error
    for path, failure in failures:
        if not isinstance(failure, FileNotFoundError):
            yield path, entry_at(path), failure


def _outline_of(path: bytes, entry: Entry | None, seen: _Seen) -> bytes:
    if entry is None or isinstance(seen, OSError):
        return path + b"\0\0"
    if kind_of(seen) is Kind.FOLDER:
        return b"%b\0%x\0" % (path, seen.st_mode)
    return b"%b\0%x %x %x\0" % (path, seen.st_mode, seen.st_size, seen.st_mtime_ns)


def _difference(source: Source, entry: Entry, seen: _Seen) -> str:
    if isinstance(seen, OSError):
        return f"cannot be read ({cause_of(seen)})"
    kind = kind_of(seen)
    if kind is not entry.kind and not (kind in FILE_KINDS and entry.kind in FILE_KINDS):
        return "has changed its kind"
    if kind is Kind.SYMLINK:
        try:
            return "" if os.readlink(below(source.root, entry.path)) == entry.target else "has changed"
        except OSError as error:
            return f"cannot be read ({cause_of(error)})"
    return "has changed" if kind is not Kind.FOLDER and seen.st_size != entry.size else ""


def _is_below_any(path: bytes, folders: Collection[bytes]) -> bool:
    while path and folders:
        if (path := path.rpartition(b"/")[0]) in folders:
            return True
    return False


def _mark(entry: Entry, status: _Seen) -> bytes:
    if isinstance(status, OSError) or not entry.size:
        return _NO_MARK
    written, changed = b"%d %d" % (status.st_size, status.st_mtime_ns), b"%d" % status.st_ctime_ns
    return _MARK.pack(zlib.crc32(written), zlib.crc32(changed))


def _name_edited_files(
    source: Source, findings: Findings, before: dict[bytes, bytes], now: dict[bytes, bytes]
) -> None:
    """Add to `findings.changed` a file for each damaged segment that none accounts for yet."""
    for index in findings.damaged:
        paths = source.paths_in(index)
        if any(path not in source.stamps or path in findings.changed for path in paths):
            continue
        new = [path for path in paths if before.get(path) == _NO_MARK]  # never yet known to be right
        touched = [path for path in paths if before.get(path, _NO_MARK) not in (_NO_MARK, now[path])]
        written = [path for path in touched if _MARK.unpack(before[path])[0] != _MARK.unpack(now[path])[0]]
        first, *others = written or touched or new or paths
        if len(others) > _MOST_SUSPECTS:
            findings.changed[first] = f"or one of {len(others):,} files after it has changed"
        else:
            findings.changed[first] = "".join(f"or {printable(path)} " for path in others) + "has changed"
