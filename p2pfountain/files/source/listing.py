"""Listing a file or folder as the entries of a share."""

import errno
import os
import stat
from collections.abc import Callable, Sequence
from typing import NamedTuple

from p2pfountain.errors import FountainError, InputError, StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.files.source.stamps import Stamps
from p2pfountain.files.system import IS_WINDOWS, below, kind_of
from p2pfountain.files.tree import CHANNEL_RECORDS_NAME, STAGING_NAME, Tree
from p2pfountain.formats.entries import (
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_PATH_SIZE,
    MAX_TOTAL_PATH_SIZE,
    TIMES,
    Attributes,
    Entries,
    Entry,
    Kind,
    mode_bits,
)
from p2pfountain.formats.patterns import Patterns, pattern_for
from p2pfountain.formats.text import cause_of, printable

# Listing a large tree takes a while, and the caller can only abort it from `progress`.
ENTRIES_PER_REPORT = 4096

_PUBLIC_FILE, _PUBLIC_FILE_MASK = stat.S_IFREG | stat.S_IROTH, 0o170000 | stat.S_IROTH
_OUR_NAMES = STAGING_NAME, CHANNEL_RECORDS_NAME

Progress = Callable[[int, int], None]


class SourceOptions(NamedTuple):
    """The flags of `seed` that decide what a share holds."""

    exclude: Sequence[str] = ()
    preserve: bool = False


class Listing:
    """The entries of the real path `root`, which messages call `shown`. Errors begin "cannot" and `verb`.

    `state` is the path of the state folder within it, if any. That folder is not shared: it changes while
    we run, and would reveal other shares.
    """

    def __init__(
        self, root: bytes, shown: bytes, verb: str, options: SourceOptions, state: bytes | None
    ) -> None:
        self._root, self._shown, self._verb, self._state = root, shown, verb, state
        self._excluded, self._preserve = Patterns(options.exclude), options.preserve
        self._excludes = bool(options.exclude)
        self.entries, self.stamps = Entries(), Stamps()
        self.top: Attributes | None = None
        # The first entry that others may not read here, and could in a copy.
        self.private: bytes | None = None

    def shown(self, path: bytes) -> str:
        return printable(below(self._shown, path))

    def is_left_out(self, path: bytes, *, is_folder: bool = False) -> bool:
        is_ours = path.endswith(_OUR_NAMES) and path.rpartition(b"/")[2] in _OUR_NAMES
        return is_ours or (self._excludes and bool(self._excluded.matching(path, is_folder)))

    def is_state(self, path: bytes) -> bool:
        return path == self._state

    def list_file(self, status: os.stat_result) -> None:
        self.top = self._attributes(b"", Kind.FILE, status)
        self.entries.append(b"", Kind.FILE, status.st_size, b"", self.top)
        self.stamps.add(b"", status)

    def list_folder(self, status: os.stat_result, report: Progress, warn: Callable[[str], None]) -> None:
        self.top = self._attributes(b"", Kind.FOLDER, status)
        entries, is_plain = self.entries, not self._preserve
        file, executable = Kind.FILE, Kind.EXECUTABLE
        total = path_bytes = 0
        with Tree(self._root) as tree:
            items = tree.walk(lambda folder: bool(entries) and entries.paths[-1] == folder, self.is_left_out)
            while True:
                # The callbacks stay outside the `try`, so that what they raise arrives unchanged.
                try:
                    if (found := next(items, None)) is None:
                        return
                    path, status = found
                    # Most entries are files that need nothing more, and a large tree has millions.
                    if is_plain and status.st_mode & _PUBLIC_FILE_MASK == _PUBLIC_FILE:
                        self.stamps.add(path, status)
                        kind = executable if status.st_mode & stat.S_IXUSR else file
                        entry: tuple[bytes, Kind, int] | Entry | str = path, kind, status.st_size
                    else:
                        entry = self._entry_of(tree, path, status)
                except OSError as error:
                    raise cannot_list(self._verb, self._shown, error, tree.latest) from None
                if isinstance(entry, str):
                    if entry:
                        warn(f"skipped {self.shown(path)}: {entry}")
                    continue
                entries.append(*entry)
                total += entry[2]
                path_bytes += len(path)
                self._check_limits(path, path_bytes)
                if len(entries) % ENTRIES_PER_REPORT == 0:
                    report(0, total)

    def too_large(self, cause: str) -> InputError:
        return InputError(
            f"cannot {self._verb} {self.shown(b'')}: {cause}. {self._verb.title()} it in parts."
        )

    def _entry_of(self, tree: Tree, path: bytes, status: os.stat_result) -> Entry | str:
        """Return the entry, or why it is skipped, which is empty if the user asked for that."""
        kind = kind_of(status)
        if kind is None:
            return "sockets, devices and pipes are not shared"
        if kind is Kind.FOLDER and self.is_left_out(path, is_folder=True):
            return ""
        if self.is_state(path):
            return "the state folder is private"
        attributes = self._attributes(path, kind, status)
        if kind is Kind.FOLDER:
            return Entry(path, kind, 0, b"", attributes)
        if kind is Kind.SYMLINK:
            return Entry(path, kind, 0, tree.link_target(path), attributes)
        self.stamps.add(path, status)
        return Entry(path, kind, status.st_size, b"", attributes)

    def _attributes(self, path: bytes, kind: Kind, status: os.stat_result) -> Attributes | None:
        if not self._preserve:
            if self.private is None and kind is not Kind.SYMLINK and not status.st_mode & stat.S_IROTH:
                self.private = path
            return None
        bits = mode_bits(kind)
        if IS_WINDOWS:
            bits &= ~0o022  # It makes up modes that let everyone write.
        return Attributes(status.st_mode & bits, min(max(status.st_mtime_ns, TIMES[0]), TIMES[-1]))

    def _check_limits(self, path: bytes, path_bytes: int) -> None:
        if path.count(b"/") >= MAX_DEPTH:
            raise self.too_large(f"it is nested more than {MAX_DEPTH} deep")
        if len(path) > MAX_PATH_SIZE:
            raise self.too_large(f"a path in it is longer than {MAX_PATH_SIZE:,} bytes")
        if len(self.entries) > MAX_ENTRIES or path_bytes > MAX_TOTAL_PATH_SIZE:
            raise self.too_large(
                f"it has more than {MAX_ENTRIES:,} entries or {MAX_TOTAL_PATH_SIZE:,} bytes of paths"
            )


def cannot_list(verb: str, root: bytes, error: OSError, path: bytes = b"") -> FountainError:
    """The error for the entry `path` of a share, or for the share itself."""
    start = f"cannot {verb} {printable(below(root, path)) or 'an empty path'}: {cause_of(error)}."
    if isinstance(error, PermissionError):
        return StorageError(f"{start} Make it readable{or_exclude(path)}.")
    if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
        return InputError(f"{start} Check the path{or_exclude(path)}.")
    return StorageError(f"{start} {next_step(error, 'Check the disk')}{or_exclude(path)}.")


def or_exclude(path: bytes) -> str:
    return f", or leave it out with --exclude {pattern_for(path)}" if path else ""
