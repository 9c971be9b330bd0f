"""The manifest: what a share holds, and the hash of each segment. docs/specs/manifest.md gives the format.

The segments, end to end, are the share's files, end to end. A manifest has exactly one encoding.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, starmap
from typing import Any

from blake3 import blake3

from p2pfountain.formats.entries import (
    MAX_ENTRIES,
    Attributes,
    Entries,
    Entry,
    Kind,
    bad_manifest,
    entry_rows,
    parse_attributes,
    parse_entries,
)
from p2pfountain.formats.scalars import pack_scalars, too_new, unpack_scalars
from p2pfountain.formats.segments import DIGEST_SIZE as DIGEST_SIZE
from p2pfountain.formats.segments import Segment as Segment
from p2pfountain.formats.segments import Segments
from p2pfountain.formats.text import quoted
from p2pfountain.kernels.sizes import BLOCK_SIZE

# Version 2 adds attributes. A share without them is written as version 1, and so keeps its id.
MANIFEST_VERSION, _PLAIN_VERSION = 2, 1
CODE_NAME = "online"
CODE_VERSION = 1
# Enough blocks for the code's overhead to be small, and few enough to be decoded in cache.
SEGMENT_SIZE = 4096 * BLOCK_SIZE
# From this size a file has segments to itself. A lower bound would make many short segments.
LARGE_FILE_SIZE = SEGMENT_SIZE // 2
# The hashes of this many pieces fit in a head.
MAX_MANIFEST_SIZE = 24 * SEGMENT_SIZE
MAX_SEGMENTS = 2_000_000

Buffer = bytes | bytearray | memoryview


def digest(buffer: Buffer) -> bytes:
    """The BLAKE3 hash of a contiguous buffer."""
    return blake3(buffer).digest()


def segments_of(data: Buffer) -> list[Segment]:
    """Cut `data` into segments, and return their lengths and hashes."""
    view = memoryview(data)
    pieces = (view[start : start + SEGMENT_SIZE] for start in range(0, len(view), SEGMENT_SIZE))
    return [Segment(len(piece), digest(piece)) for piece in pieces]


def segment_lengths(file_sizes: Iterable[int]) -> Iterator[int]:
    """Yield the length of each segment, for files of these sizes end to end.

    A large file has segments to itself, so its hashes survive changes to other files.
    """
    gathered = 0
    for size in file_sizes:
        if gathered and (size >= LARGE_FILE_SIZE or gathered + size > SEGMENT_SIZE):
            yield gathered
            gathered = 0
        if size < LARGE_FILE_SIZE:
            gathered += size
        else:
            yield from (min(SEGMENT_SIZE, left) for left in range(size, 0, -SEGMENT_SIZE))
    if gathered:
        yield gathered


@dataclass(init=False)
class Manifest:
    """A share's entries and segments. Treat it as frozen.

    The constructor trusts its arguments, and `decode` checks untrusted bytes. Both take time in proportion
    to the share, as does the first `encode`, so an event loop must leave them to a thread.

    `top` has the attributes of the shared file or folder itself. With it, every entry has its own.
    """

    entries: Entries = field(repr=False)
    segments: Segments = field(repr=False)
    is_folder: bool
    size: int
    top: Attributes | None

    def __init__(
        self,
        entries: Iterable[Entry],
        segments: Iterable[Segment],
        is_folder: bool,
        top: Attributes | None = None,
    ) -> None:
        self.entries = entries if isinstance(entries, Entries) else Entries(entries)
        self.segments, self.is_folder, self.top = _compact(segments), is_folder, top
        self.size = sum(self.segments.lengths)
        self._encoded = b""

    @classmethod
    def of_file(cls, segments: Iterable[Segment]) -> "Manifest":
        compact = _compact(segments)
        return cls([Entry(b"", Kind.FILE, sum(compact.lengths))], compact, False)

    @classmethod
    def of_bytes(cls, data: Buffer) -> "Manifest":
        """The manifest of a single file that holds `data`."""
        return cls.of_file(segments_of(data))

    def encode(self) -> bytes:
        if not self._encoded:
            self._encoded = pack_scalars(chain.from_iterable(self._rows()))
        return self._encoded

    def _rows(self) -> Iterator[tuple[object, ...]]:
        yield MANIFEST_VERSION if self.top else _PLAIN_VERSION, CODE_NAME, CODE_VERSION, BLOCK_SIZE
        yield (len(self.entries) if self.is_folder else None,)
        if self.is_folder:
            yield from entry_rows(self.entries)
        yield (len(self.segments),)
        yield from self.segments.pairs()
        if self.top:
            yield self.top
            yield from (entry.attributes or () for entry in self.entries if entry.path)

    @classmethod
    def decode(cls, data: Buffer) -> "Manifest":
        if len(data) > MAX_MANIFEST_SIZE:
            raise bad_manifest(f"it is larger than the limit of {MAX_MANIFEST_SIZE:,} bytes")
        data = bytes(data)
        values = unpack_scalars(data, MANIFEST_VERSION)
        version = next(values)
        _check_code(*islice(values, 3))
        count = next(values)
        entries = None if count is None else parse_entries(_take(values, count, 4, MAX_ENTRIES, "entries"))
        segments = Segments(starmap(_parse_segment, _take(values, next(values), 2, MAX_SEGMENTS, "segments")))
        manifest = cls.of_file(segments) if entries is None else cls(entries, segments, True)
        if version != _PLAIN_VERSION:
            manifest = manifest._with_attributes(values)
        if sum(size for size in manifest.entries.sizes) != manifest.size:
            raise bad_manifest("its files and its segments differ in size")
        if manifest.encode() != data:
            raise bad_manifest("it is not in canonical form")
        return manifest

    def _with_attributes(self, values: Iterator[Any]) -> "Manifest":
        top = parse_attributes(Entry(b"", Kind.FOLDER if self.is_folder else Kind.FILE), *islice(values, 2))
        entries = Entries()
        for entry in self.entries:
            entries.append(*entry[:-1], parse_attributes(entry, *islice(values, 2)) if entry.path else top)
        return Manifest(entries, self.segments, self.is_folder, top)


def _compact(segments: Iterable[Segment]) -> Segments:
    return segments if isinstance(segments, Segments) else Segments(segments)


def _check_code(name: object, version: object, block_size: object) -> None:
    if type(name) is not str or type(version) is not int or type(block_size) is not int:
        raise bad_manifest("its code is malformed")
    if (name, version, block_size) != (CODE_NAME, CODE_VERSION, BLOCK_SIZE):
        raise too_new(f"it uses version {version} of the code {quoted(name)} on {block_size}-byte blocks")


def _take(
    values: Iterator[Any], count: object, width: int, limit: int, what: str
) -> Iterator[tuple[Any, ...]]:
    if type(count) is not int or count < 0:
        raise bad_manifest(f"its number of {what} is malformed")
    if count > limit:
        raise bad_manifest(f"it has {count:,} {what}, and the limit is {limit:,}")
    return islice(zip(*[values] * width, strict=True), count)


def _parse_segment(length: object, hashed: object) -> tuple[int, bytes]:
    if type(length) is not int or not 0 < length <= SEGMENT_SIZE:
        raise bad_manifest(f"the length of a segment is not from 1 to {SEGMENT_SIZE:,}")
    if type(hashed) is not bytes or len(hashed) != DIGEST_SIZE:
        raise bad_manifest("the hash of a segment is malformed")
    return length, hashed
