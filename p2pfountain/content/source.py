"""A file or folder that is seeded in place.

It is only ever read, and each segment is hashed again as it is read, so a change is never served.
No descriptor outlives a call, which is also what makes `read` safe from any thread.
"""

import errno
import os
import stat
from collections.abc import Callable
from pathlib import Path

from p2pfountain.content.entries import MAX_DEPTH, MAX_ENTRIES, MAX_TOTAL_PATH_SIZE, Entry, Kind
from p2pfountain.content.files import below, read_into
from p2pfountain.content.layout import Layout
from p2pfountain.content.manifest import (
    MAX_MANIFEST_SIZE,
    MAX_SEGMENTS,
    SEGMENT_SIZE,
    Manifest,
    Segment,
    digest,
    segment_lengths,
)
from p2pfountain.content.text import cause_of, printable
from p2pfountain.content.walk import walk
from p2pfountain.errors import FountainError, InputError, StorageError

# Listing a large tree takes a while, and the caller can only abort it from `progress`.
_ENTRIES_PER_REPORT = 4096

Progress = Callable[[int, int], None]


def _log_warning(message: str) -> None:
    import logging

    logging.getLogger("p2pfountain").warning(message)


class Source:
    """Made by `scan`. `path` is absolute, and `name` is its last part as the user spelled it."""

    manifest: Manifest
    _layout: Layout

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name
        # The user named this one, so here alone a symlink is followed.
        self._root = os.fsencode(os.path.realpath(path))
        # When each file last changed. It tells which of the files in a segment spoiled its hash.
        self._stamps: dict[bytes, int] = {}

    @classmethod
    def scan(
        cls,
        path: str | os.PathLike[str],
        progress: Progress | None = None,
        warn: Callable[[str], None] = _log_warning,
    ) -> "Source":
        """List and hash `path`. `progress(done, total)` counts bytes; `total` grows while it is listed."""
        given = os.fspath(path)
        try:
            status = os.stat(given)
            absolute = Path(given).absolute()
            source = cls(absolute.resolve() if absolute.name == ".." else absolute)
        except OSError as error:
            raise _cannot_list(given, error) from None
        except ValueError:
            raise InputError(f"cannot seed {printable(given)}: it is not a path. Check it.") from None
        report = progress or (lambda done, total: None)
        is_folder = stat.S_ISDIR(status.st_mode)
        if is_folder:
            entries = source._list(report, warn)
        elif stat.S_ISREG(status.st_mode):
            entries = [Entry(b"", Kind.FILE, status.st_size)]
            source._stamps[b""] = status.st_ctime_ns
        else:
            raise InputError(
                f"cannot seed {printable(given)}: it is a pipe, socket or device. Save its data to a file."
            )
        source.manifest = Manifest(entries, source._hash(entries, report), is_folder)
        if len(source.manifest.encode()) > MAX_MANIFEST_SIZE:
            raise source._too_large(f"its manifest is larger than {MAX_MANIFEST_SIZE:,} bytes")
        return source

    def read(self, index: int, out: memoryview) -> None:
        """Fill the start of `out` with a segment, or raise `StorageError` if it is not as it was."""
        segment = self.manifest.segments[index]
        if digest(self._fill(index, out[: segment.length])) == segment.digest:
            return
        paths = [entry.path for entry, _, _ in self._layout.extents(index)]
        suspects = [path for path in paths if self._was_touched(path)]
        if suspects or len(paths) == 1:
            raise self._changed((suspects or paths)[0], "it has changed")
        raise self._changed(paths[0], f"it or one of the {len(paths) - 1} files after it has changed")

    def close(self) -> None:
        """Nothing is held between reads. This lets a source and a target be released alike."""

    def _list(self, report: Progress, warn: Callable[[str], None]) -> list[Entry]:
        entries: list[Entry] = []
        total = path_bytes = 0
        items = walk(self._root)
        while True:
            # The callbacks stay outside the `try`, so that what they raise arrives unchanged.
            try:
                if (found := next(items, None)) is None:
                    return entries
                entry = self._entry_of(*found)
            except OSError as error:
                raise _cannot_list(error.filename or self._root, error) from None
            if entry is None:
                warn(f"skipped {self._shown(found[0])}: sockets, devices and pipes are not shared")
                continue
            entries.append(entry)
            total += entry.size
            path_bytes += len(entry.path)
            if entry.path.count(b"/") >= MAX_DEPTH:
                raise self._too_large(f"it is nested more than {MAX_DEPTH} deep")
            if len(entries) > MAX_ENTRIES or path_bytes > MAX_TOTAL_PATH_SIZE:
                raise self._too_large(
                    f"it has more than {MAX_ENTRIES:,} entries or {MAX_TOTAL_PATH_SIZE:,} bytes of paths"
                )
            if len(entries) % _ENTRIES_PER_REPORT == 0:
                report(0, total)

    def _entry_of(self, path: bytes, item: os.DirEntry[bytes]) -> Entry | None:
        status = item.stat(follow_symlinks=False)
        if stat.S_ISREG(status.st_mode):
            self._stamps[path] = status.st_ctime_ns
            return Entry(
                path, Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE, status.st_size
            )
        if stat.S_ISDIR(status.st_mode):
            return Entry(path, Kind.FOLDER)
        if stat.S_ISLNK(status.st_mode):
            return Entry(path, Kind.SYMLINK, 0, os.readlink(item.path))
        return None

    def _hash(self, entries: list[Entry], report: Progress) -> list[Segment]:
        total = sum(entry.size for entry in entries)
        if total > MAX_SEGMENTS * SEGMENT_SIZE:
            raise self._too_large(f"it is larger than {MAX_SEGMENTS * SEGMENT_SIZE:,} bytes")
        lengths = list(segment_lengths(entry.size for entry in entries))
        if len(lengths) > MAX_SEGMENTS:
            raise self._too_large(f"it has more than {MAX_SEGMENTS:,} segments")
        self._layout = Layout(entries, lengths)
        buffer = memoryview(bytearray(max(lengths, default=0)))
        segments = []
        done = 0
        report(done, total)
        for index, length in enumerate(lengths):
            segments.append(Segment(length, digest(self._fill(index, buffer[:length]))))
            done += length
            report(done, total)
        # A large file that was written to meanwhile has the hashes of a mixture that never existed.
        for entry in entries:
            if entry.size > SEGMENT_SIZE and self._was_touched(entry.path):
                raise StorageError(
                    f"cannot seed {self._shown(entry.path)}: it changed while it was being hashed. "
                    "Wait until it is complete and run the same command."
                )
        return segments

    def _fill(self, index: int, out: memoryview) -> memoryview:
        for entry, offset, part in self._layout.extents(index):
            try:
                whole = read_into(below(self._root, entry.path), offset, out[part])
            except (FileNotFoundError, NotADirectoryError):
                raise self._changed(entry.path, "it is gone") from None
            except OSError as error:
                raise StorageError(
                    f"cannot read {self._shown(entry.path)}: {cause_of(error)}. "
                    "Make it readable and seed it again."
                ) from None
            if not whole:
                raise self._changed(entry.path, "it was cut short")
        return out

    def _was_touched(self, path: bytes) -> bool:
        try:
            return os.lstat(below(self._root, path)).st_ctime_ns != self._stamps[path]
        except OSError:
            return True

    def _shown(self, path: bytes) -> str:
        return printable(below(os.fsencode(self.path), path))

    def _changed(self, path: bytes, cause: str) -> StorageError:
        return StorageError(
            f"cannot serve {self._shown(path)}: {cause}. Restore it, or seed it again for a new link."
        )

    def _too_large(self, cause: str) -> InputError:
        return InputError(f"cannot seed {self._shown(b'')}: {cause}. Seed it in parts.")


def _cannot_list(path: str | bytes, error: OSError) -> FountainError:
    start = f"cannot seed {printable(path) or 'an empty path'}: {cause_of(error)}."
    if isinstance(error, PermissionError):
        return StorageError(f"{start} Make it readable, or move it out of the share.")

    mistyped = error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
    return InputError(f"{start} Check the path.") if mistyped else StorageError(f"{start} Check the disk.")
