"""A file or folder that is seeded in place.

It is only ever read, and each segment is hashed again as it is read, so a change is never served.
No descriptor outlives a call, which is also what makes `read` safe from any thread.
"""

import contextlib
import errno
import os
import stat
import threading
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from p2pfountain.errors import FountainError, InputError, StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.parallel import in_order
from p2pfountain.files.source.stamps import Stamps
from p2pfountain.files.system import absolute, below
from p2pfountain.files.tree import Tree
from p2pfountain.formats.entries import (
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_PATH_SIZE,
    MAX_TOTAL_PATH_SIZE,
    Entries,
    Entry,
    Kind,
)
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import (
    MAX_MANIFEST_SIZE,
    MAX_SEGMENTS,
    SEGMENT_SIZE,
    Manifest,
    digest,
    segment_lengths,
)
from p2pfountain.formats.segments import Segments
from p2pfountain.formats.text import cause_of, printable

# Listing a large tree takes a while, and the caller can only abort it from `progress`.
_ENTRIES_PER_REPORT = 4096
# Threads that open this many files for a segment would only contend for the GIL.
_MANY_FILES = 64

Progress = Callable[[int, int], None]


def _log_warning(message: str) -> None:
    import logging

    logging.getLogger("p2pfountain").warning(message)


class Source:
    """A file or folder to read segments from. `scan` makes one with a `manifest`, `listed` with `entries`.

    `path` is absolute, and `name` is its last part as the user spelled it.
    """

    manifest: Manifest
    is_folder: bool
    entries: Entries
    _layout: Layout

    def __init__(self, path: Path, cache: HashCache | None, verb: str) -> None:
        self.path, self._cache, self._verb = path, cache, verb
        self.name = path.name
        # The user named this path, so it is the only symlink that is followed.
        self._root = os.fsencode(os.path.realpath(path))
        self._state = self._state_inside()
        self._stamps = Stamps()

    @classmethod
    def scan(
        cls,
        path: str | os.PathLike[str],
        progress: Progress | None = None,
        warn: Callable[[str], None] = _log_warning,
        cache: HashCache | None = None,
    ) -> "Source":
        """List and hash `path`. `progress(done, total)` counts bytes; `total` grows while it is listed."""
        report = progress or (lambda done, total: None)
        source = cls.listed(path, report, warn, cache, "seed")
        source.manifest = Manifest(source.entries, source._hash(report), source.is_folder)
        source.check_manifest(source.manifest)
        return source

    @classmethod
    def listed(
        cls,
        path: str | os.PathLike[str],
        report: Progress,
        warn: Callable[[str], None] = _log_warning,
        cache: HashCache | None = None,
        verb: str = "seed",
    ) -> "Source":
        """List `path` without hashing it. Errors begin with "cannot" and `verb`."""
        given = os.fspath(path)
        try:
            source = cls(absolute(given), cache, verb)
            status = os.stat(given)
        except OSError as error:
            raise _cannot_list(verb, given, error) from None
        except ValueError:
            raise InputError(f"cannot {verb} {printable(given)}: it is not a path. Check it.") from None
        source.is_folder = stat.S_ISDIR(status.st_mode)
        if source.is_folder:
            source.entries = source._list(report, warn)
        elif stat.S_ISREG(status.st_mode):
            source.entries = Entries([Entry(b"", Kind.FILE, status.st_size)])
            source._stamps.add(b"", status)
        else:
            raise InputError(
                f"cannot {verb} {printable(given)}: it is a pipe, socket or device. Save its data to a file."
            )
        if sum(source.entries.sizes) > MAX_SEGMENTS * SEGMENT_SIZE:
            raise source._too_large(f"it is larger than {MAX_SEGMENTS * SEGMENT_SIZE:,} bytes")
        return source

    def cut(self, entries: Iterable[Entry], lengths: list[int]) -> None:
        """Set the layout that `fill` reads: these entries, end to end, in segments of these lengths."""
        if len(lengths) > MAX_SEGMENTS:
            raise self._too_large(f"it has more than {MAX_SEGMENTS:,} segments")
        self._layout = Layout(entries, lengths)

    def check_manifest(self, manifest: Manifest) -> None:
        """Raise `InputError` if the encoded manifest is over the size limit."""
        if len(manifest.encode()) > MAX_MANIFEST_SIZE:
            raise self._too_large(f"its manifest is larger than {MAX_MANIFEST_SIZE:,} bytes")

    def check_settled(self, longest: int) -> None:
        """Raise `StorageError` if a file of more than `longest` bytes has changed since it was listed.

        Such a file is read in several parts, so its hashes could mix old and new contents.
        """
        if changed := self._changed_since_listing(
            [entry.path for entry in self.entries if entry.size > longest]
        ):
            raise StorageError(
                f"cannot {self._verb} {self._shown(changed[0])}: it changed while it was being hashed. "
                "Wait until it is complete and run the same command."
            )

    def read(self, index: int, out: memoryview) -> None:
        """Fill the start of `out` with a segment, or raise `StorageError` if it is not as it was."""
        segment = self.manifest.segments[index]
        if digest(self.fill(index, out[: segment.length])) == segment.digest:
            return
        if self._cache:
            # If the file changed and its stamp did not, the next scan would otherwise repeat the stale hash.
            self._cache.drop(self._root)
        paths = [entry.path for entry, _, _ in self._layout.extents(index)]
        suspects = self._changed_since_listing(paths)
        if suspects or len(paths) == 1:
            raise self._changed((suspects or paths)[0], "it has changed")
        raise self._changed(paths[0], f"it or one of the {len(paths) - 1} files after it has changed")

    def close(self) -> None:
        """Do nothing, since no file stays open. Callers can then close a source as they do a target."""

    def _list(self, report: Progress, warn: Callable[[str], None]) -> Entries:
        with Tree(self._root) as tree:
            return self._list_from(tree, report, warn)

    def _list_from(self, tree: Tree, report: Progress, warn: Callable[[str], None]) -> Entries:
        entries = Entries()
        total = path_bytes = 0
        items = tree.walk(lambda folder: folder != self._state)
        while True:
            # The callbacks stay outside the `try`, so that what they raise arrives unchanged.
            try:
                if (found := next(items, None)) is None:
                    return entries
                entry = self._entry_of(tree, *found)
            except OSError as error:
                raise _cannot_list(self._verb, self._shown(tree.latest), error) from None
            if entry is None:
                warn(f"skipped {self._shown(found[0])}: sockets, devices and pipes are not shared")
                continue
            if entry.path == self._state:
                warn(f"skipped {self._shown(entry.path)}: the state folder is private")
                continue
            entries.append(*entry)
            total += entry.size
            path_bytes += len(entry.path)
            if entry.path.count(b"/") >= MAX_DEPTH:
                raise self._too_large(f"it is nested more than {MAX_DEPTH} deep")
            if len(entry.path) > MAX_PATH_SIZE:
                raise self._too_large(f"a path in it is longer than {MAX_PATH_SIZE:,} bytes")
            if len(entries) > MAX_ENTRIES or path_bytes > MAX_TOTAL_PATH_SIZE:
                raise self._too_large(
                    f"it has more than {MAX_ENTRIES:,} entries or {MAX_TOTAL_PATH_SIZE:,} bytes of paths"
                )
            if len(entries) % _ENTRIES_PER_REPORT == 0:
                report(0, total)

    def _state_inside(self) -> bytes | None:
        """Return the state folder's path within the share, or None if it is outside.

        That folder is not shared: it changes while we run, and would reveal other shares.
        """
        if not self._cache:
            return None
        inside = self._root.rstrip(os.sep.encode()) + os.sep.encode()
        for folder in (self._cache.state.path, self._cache.folder.path):
            if (path := os.fsencode(os.path.realpath(folder))).startswith(inside):
                return path[len(inside) :].replace(os.sep.encode(), b"/")
        return None

    def _entry_of(self, tree: Tree, path: bytes, status: os.stat_result) -> Entry | None:
        if stat.S_ISREG(status.st_mode):
            self._stamps.add(path, status)
            return Entry(
                path, Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE, status.st_size
            )
        if stat.S_ISDIR(status.st_mode):
            return Entry(path, Kind.FOLDER)
        if stat.S_ISLNK(status.st_mode):
            return Entry(path, Kind.SYMLINK, 0, tree.link_target(path))
        return None

    def _hash(self, report: Progress) -> Segments:
        lengths = list(segment_lengths(self.entries.sizes))
        self.cut(self.entries, lengths)
        fingerprints = [
            self._stamps.fingerprint(self._layout.extents(index)) if self._cache else None
            for index in range(len(lengths))
        ]
        hashes, up_to_date = self._look_up(fingerprints)
        self._hash_missing(hashes, lengths, report)
        self.check_settled(SEGMENT_SIZE)
        if self._cache and not up_to_date:
            pairs = zip(fingerprints, hashes, strict=True)
            self._cache.save(self._root, ((key, hashed) for key, hashed in pairs if key))
        return Segments(zip(lengths, hashes, strict=True))

    def _look_up(self, fingerprints: list[bytes | None]) -> tuple[list[bytes], bool]:
        """Return the cached hashes, empty where there is none, and whether the cache holds just these."""
        known = self._cache.load(self._root) if self._cache else {}
        # Popping frees the keys one by one, and not all at once with the GIL held.
        hashes = [known.pop(key, b"") if key else b"" for key in fingerprints]
        complete = all(hashed or not key for key, hashed in zip(fingerprints, hashes, strict=True))
        return hashes, complete and not known

    def _hash_missing(self, hashes: list[bytes], lengths: list[int], report: Progress) -> None:
        missing = [index for index, hashed in enumerate(hashes) if not hashed]
        longest = max((lengths[index] for index in missing), default=0)
        local, one_at_a_time = threading.local(), threading.Lock()

        def hash_one(index: int) -> bytes:
            if not hasattr(local, "buffer"):
                local.buffer = memoryview(bytearray(longest))
            has_many_files = next(islice(self._layout.extents(index), _MANY_FILES, None), None)
            with one_at_a_time if has_many_files else contextlib.nullcontext():
                data = self.fill(index, local.buffer[: lengths[index]])
            return digest(data)

        total = sum(lengths)
        done = total - sum(lengths[index] for index in missing)
        report(done, total)
        with contextlib.closing(in_order(hash_one, missing)) as results:
            for index, hashed in zip(missing, results, strict=True):
                hashes[index] = hashed
                done += lengths[index]
                report(done, total)

    def fill(self, index: int, out: memoryview) -> memoryview:
        """Read a segment into `out`, which has its length, without checking its hash. Returns `out`."""
        with Tree(self._root) as tree:
            for entry, offset, part in self._layout.extents(index):
                try:
                    whole = tree.read_into(entry.path, offset, out[part])
                except OSError as error:
                    raise self._unreadable(entry.path, error) from None
                if not whole:
                    raise self._changed(entry.path, "it was cut short")
        return out

    def _changed_since_listing(self, paths: list[bytes]) -> list[bytes]:
        changed = []
        with Tree(self._root) as tree:
            for path in paths:
                with contextlib.suppress(OSError):
                    if self._stamps.matches(path, tree.status(path)):
                        continue
                changed.append(path)
        return changed

    def _unreadable(self, path: bytes, error: OSError) -> StorageError:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return self._changed(path, "it is gone")
        step = next_step(error, "Make it readable")
        return StorageError(
            f"cannot read {self._shown(path)}: {cause_of(error)}. {step} and {self._verb} it again."
        )

    def _shown(self, path: bytes) -> str:
        return printable(below(os.fsencode(self.path), path))

    def _changed(self, path: bytes, cause: str) -> StorageError:
        start = f"cannot {'serve' if self._verb == 'seed' else self._verb} {self._shown(path)}"
        return StorageError(f"{start}: {cause}. Restore it, or {self._verb} it again for a new link.")

    def _too_large(self, cause: str) -> InputError:
        return InputError(
            f"cannot {self._verb} {self._shown(b'')}: {cause}. {self._verb.title()} it in parts."
        )


def _cannot_list(verb: str, path: str | bytes, error: OSError) -> FountainError:
    start = f"cannot {verb} {printable(path) or 'an empty path'}: {cause_of(error)}."
    if isinstance(error, PermissionError):
        return StorageError(f"{start} Make it readable, or move it out of the share.")
    if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
        return InputError(f"{start} Check the path.")
    return StorageError(f"{start} {next_step(error, 'Check the disk')}.")
