"""A file or folder that is seeded in place.

It is only ever read, and each segment is hashed again as it is read, so a change is never served.
No descriptor outlives a call, which is also what makes `read` safe from any thread.
"""

import contextlib
import errno
import os
import stat
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from pathlib import Path

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files.advice import next_step
from p2pfountain.files.mounts import real
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.listing import Listing, Progress, SourceOptions, cannot_list, or_exclude
from p2pfountain.files.source.parallel import in_order
from p2pfountain.files.source.stamps import Change
from p2pfountain.files.system import absolute
from p2pfountain.files.tree import Tree
from p2pfountain.formats.entries import Attributes, Entries, Entry
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import (
    MAX_MANIFEST_SIZE,
    MAX_SEGMENTS,
    SEGMENT_SIZE,
    Manifest,
    Segment,
    digest,
    segment_lengths,
)
from p2pfountain.formats.names import portable
from p2pfountain.formats.segments import Segments
from p2pfountain.formats.text import cause_of, printable

# Threads that open this many files for a segment would only contend for the GIL.
_MANY_FILES = 64
_AS_IT_IS = SourceOptions()


class _UnreadableError(StorageError):
    """The file `path` could not be read whole. `cause` can follow its name in a sentence."""

    def __init__(self, message: str, path: bytes = b"", cause: str = "") -> None:
        super().__init__(message)
        self.path, self.cause = path, cause


def _log_warning(message: str) -> None:
    import logging

    logging.getLogger("p2pfountain").warning(message)


class Source:
    """A file or folder to read segments from.

    `scan` and `known` make one with a `manifest`, and `listed` one with `entries`. `path` is absolute, and
    `name` is its last part as the user spelled it, in portable text.
    """

    manifest: Manifest
    is_folder: bool
    entries: Entries
    _layout: Layout
    _is_inspected = False  # whoever serves it has the segments that fail hashed again

    def __init__(self, path: Path, cache: HashCache | None, verb: str, options: SourceOptions) -> None:
        self.path, self._cache, self._verb = path, cache, verb
        self.name = portable(path.name)
        # The user named this path, so it is the only symlink that is followed.
        self.root = real(os.fsencode(path))
        self.listing = Listing(self.root, os.fsencode(path), verb, options, self._state_inside())
        self.stamps = self.listing.stamps

    @classmethod
    def scan(
        cls,
        path: str | os.PathLike[str],
        progress: Progress | None = None,
        warn: Callable[[str], None] = _log_warning,
        cache: HashCache | None = None,
        options: SourceOptions = _AS_IT_IS,
    ) -> "Source":
        """List and hash `path`. `progress(done, total)` counts bytes; `total` grows while it is listed."""
        report = progress or (lambda done, total: None)
        source = cls.listed(path, report, warn, cache, "seed", options)
        lengths = list(segment_lengths(source.entries.sizes))
        source.cut(source.entries, lengths)
        segments = Segments(zip(lengths, source._hash(lengths, report), strict=True))
        source.manifest = Manifest(source.entries, segments, source.is_folder, source.top)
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
        options: SourceOptions = _AS_IT_IS,
    ) -> "Source":
        """List `path` without hashing it. Errors begin with "cannot" and `verb`."""
        given = os.fspath(path)
        try:
            status = os.stat(given)
            whole = absolute(given)
        except OSError as error:
            raise cannot_list(verb, os.fsencode(given), error) from None
        except ValueError:
            raise InputError(f"cannot {verb} {printable(given)}: it is not a path. Check it.") from None
        source = cls(whole, cache, verb, options)
        source.is_folder, source.entries = stat.S_ISDIR(status.st_mode), source.listing.entries
        if source.is_folder:
            source.listing.list_folder(status, report, warn)
        elif stat.S_ISREG(status.st_mode):
            source.listing.list_file(status)
        else:
            raise InputError(
                f"cannot {verb} {printable(given)}: it is a pipe, socket or device. Save its data to a file."
            )
        if sum(source.entries.sizes) > MAX_SEGMENTS * SEGMENT_SIZE:
            raise source.listing.too_large(f"it is larger than {MAX_SEGMENTS * SEGMENT_SIZE:,} bytes")
        return source

    @classmethod
    def known(
        cls,
        path: Path,
        manifest: Manifest,
        cache: HashCache | None = None,
        options: SourceOptions = _AS_IT_IS,
    ) -> "Source":
        """Return the source of a share that is said to be at `path`. No file is looked at."""
        source = cls(path, cache, "seed", options)
        source.manifest, source.entries, source.is_folder = manifest, manifest.entries, manifest.is_folder
        source.cut(manifest.entries, manifest.segments.lengths)
        source._is_inspected = True
        return source

    @property
    def top(self) -> Attributes | None:
        return self.listing.top

    def privacy_warning(self) -> str | None:
        """Return a warning if something that others may not read here would arrive readable by them."""
        if (path := self.listing.private) is None:
            return None
        return (
            f"{self.listing.shown(path)} is private here, but others may be able to read its copies. "
            "Add --preserve to keep the permissions."
        )

    def cut(self, entries: Iterable[Entry], lengths: Sequence[int]) -> None:
        """Set the layout that `fill` reads: these entries, end to end, in segments of these lengths."""
        if len(lengths) > MAX_SEGMENTS:
            raise self.listing.too_large(f"it has more than {MAX_SEGMENTS:,} segments")
        self._layout = Layout(entries, lengths)

    def paths_in(self, index: int) -> list[bytes]:
        return [entry.path for entry, _, _ in self._layout.extents(index)]

    def check_manifest(self, manifest: Manifest) -> None:
        """Raise `InputError` if the encoded manifest is over the size limit."""
        if len(manifest.encode()) > MAX_MANIFEST_SIZE:
            raise self.listing.too_large(f"its manifest is larger than {MAX_MANIFEST_SIZE:,} bytes")

    def check_settled(self, longest: int, segments: Iterable[Segment]) -> None:
        """Raise `StorageError` if a file of more than `longest` bytes has changed since it was listed.

        Such a file is read in several parts, so the hashes in `segments` could mix old and new contents.
        """
        changes = self._changes([entry.path for entry in self.entries if entry.size > longest])
        changed = next((path for path, change in changes.items() if change is Change.WRITTEN), None)
        for index, (length, hashed) in enumerate(segments) if changes and changed is None else ():
            touched = [path for path in self.paths_in(index) if path in changes]
            if touched and digest(self.fill(index, memoryview(bytearray(length)))) != hashed:
                changed = touched[0]
                break
        if changed is not None:
            raise StorageError(
                f"cannot {self._verb} {self.listing.shown(changed)}: it changed while it was being hashed. "
                f"Wait until it is complete and run the same command{or_exclude(changed)}."
            )

    def read(self, index: int, out: memoryview) -> None:
        """Fill the start of `out` with a segment, or raise `StorageError` if it is not as it was."""
        segment = self.manifest.segments[index]
        if digest(self.fill(index, out[: segment.length])) == segment.digest:
            return
        if self._cache and not self._is_inspected:
            # If the file changed and its stamp did not, the next scan would otherwise repeat the stale hash.
            self._cache.drop(self.root)
        paths = self.paths_in(index)
        changes = self._changes(paths)
        suspects = sorted(changes, key=lambda path: changes[path] is not Change.WRITTEN)
        if suspects or len(paths) == 1:
            raise self._changed((suspects or paths)[0], "has changed")
        raise self._changed(paths[0], f"or one of the {len(paths) - 1} files after it has changed")

    def fill(self, index: int, out: memoryview) -> memoryview:
        """Read a segment into `out`, which has its length, without checking its hash. Returns `out`."""
        with Tree(self.root) as tree:
            for entry, offset, part in self._layout.extents(index):
                try:
                    whole = tree.read_into(entry.path, offset, out[part])
                except OSError as error:
                    raise self._unreadable(entry.path, error) from None
                if not whole:
                    raise self._changed(entry.path, "was cut short")
        return out

    def hash_present(
        self, report: Progress, on_unreadable: Callable[[bytes, str], object], doubted: Collection[int]
    ) -> list[bytes]:
        """Return the hash that each segment of a `known` source has now, or none if it cannot be read.

        Only files that have a stamp are read. The cache is not trusted with the `doubted` segments.
        """
        return self._hash(self.manifest.segments.lengths, report, on_unreadable, doubted)

    def close(self) -> None:
        """Do nothing, since no file stays open. Callers can then close a source as they do a target."""

    def _state_inside(self) -> bytes | None:
        """Return the state folder's path within the share, or None if it is outside."""
        if not self._cache:
            return None
        inside = self.root.rstrip(os.sep.encode()) + os.sep.encode()
        for folder in (self._cache.state.path, self._cache.folder.path):
            if (path := real(os.fsencode(folder))).startswith(inside):
                return path[len(inside) :].replace(os.sep.encode(), b"/")
        return None

    def _hash(
        self,
        lengths: Sequence[int],
        report: Progress,
        on_unreadable: Callable[[bytes, str], object] | None = None,
        doubted: Collection[int] = (),
    ) -> list[bytes]:
        fingerprints = [
            self.stamps.fingerprint(self._layout.extents(index)) if self._cache else None
            for index in range(len(lengths))
        ]
        hashes, up_to_date = self._look_up(fingerprints)
        for index in doubted:
            hashes[index], up_to_date = b"", False
        self._hash_missing(hashes, lengths, report, on_unreadable)
        if not on_unreadable:
            self.check_settled(SEGMENT_SIZE, map(Segment, lengths, hashes))
        # With no file there, its disk may only be away.
        if self._cache and not up_to_date and any(hashes):
            pairs = zip(fingerprints, hashes, strict=True)
            self._cache.save(self.root, ((key, hashed) for key, hashed in pairs if key and hashed))
        return hashes

    def _look_up(self, fingerprints: list[bytes | None]) -> tuple[list[bytes], bool]:
        """Return the cached hashes, empty where there is none, and whether the cache holds just these."""
        known = self._cache.load(self.root) if self._cache else {}
        # Popping frees the keys one by one, and not all at once with the GIL held.
        hashes = [known.pop(key, b"") if key else b"" for key in fingerprints]
        complete = all(hashed or not key for key, hashed in zip(fingerprints, hashes, strict=True))
        return hashes, complete and not known

    def _hash_missing(
        self,
        hashes: list[bytes],
        lengths: Sequence[int],
        report: Progress,
        on_unreadable: Callable[[bytes, str], object] | None,
    ) -> None:
        missing = [index for index, hashed in enumerate(hashes) if not hashed]
        if on_unreadable:
            missing = [
                index for index in missing if all(path in self.stamps for path in self.paths_in(index))
            ]
        longest = max((lengths[index] for index in missing), default=0)
        local, one_at_a_time = threading.local(), threading.Lock()

        def hash_one(index: int) -> bytes:
            if not hasattr(local, "buffer"):
                local.buffer = memoryview(bytearray(longest))
            has_many_files = next(islice(self._layout.extents(index), _MANY_FILES, None), None)
            try:
                with one_at_a_time if has_many_files else contextlib.nullcontext():
                    data = self.fill(index, local.buffer[: lengths[index]])
            except _UnreadableError as error:
                if not on_unreadable:
                    raise
                on_unreadable(error.path, error.cause)
                return b""
            return digest(data)

        total = sum(lengths)
        done = total - sum(lengths[index] for index in missing)
        report(done, total)
        with contextlib.closing(in_order(hash_one, missing)) as results:
            for index, hashed in zip(missing, results, strict=True):
                hashes[index] = hashed
                done += lengths[index]
                report(done, total)

    def _changes(self, paths: list[bytes]) -> dict[bytes, Change]:
        """Return those of the files whose stamps have changed since they were listed, and how."""
        changes: dict[bytes, Change] = {}
        with Tree(self.root) as tree:
            for path in paths:
                try:
                    change = self.stamps.compare(path, tree.status(path))
                except OSError:
                    change = Change.WRITTEN
                if change is not Change.NONE:
                    changes[path] = change
        return changes

    def _unreadable(self, path: bytes, error: OSError) -> StorageError:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return self._changed(path, "is gone")
        step, cause = next_step(error, "Make it readable"), cause_of(error)
        step += f" and {self._verb} it again{or_exclude(path)}"
        return _UnreadableError(
            f"cannot read {self.listing.shown(path)}: {cause}. {step}.",
            path,
            f"cannot be read ({cause})",
        )

    def _changed(self, path: bytes, cause: str) -> StorageError:
        start = f"cannot {'serve' if self._verb == 'seed' else self._verb} {self.listing.shown(path)}"
        return _UnreadableError(
            f"{start}: it {cause}. Restore it, or {self._verb} it again for a new link.", path, cause
        )
