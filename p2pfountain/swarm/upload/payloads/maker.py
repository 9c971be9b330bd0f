"""Making the chunk indexes and payloads of one share. All of it is for jobs."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

from p2pfountain.formats.manifest import digest
from p2pfountain.formats.payloads import payload
from p2pfountain.formats.payloads.chunks import MOST_CHUNKS, Chunker, length_of, pack_keys
from p2pfountain.formats.payloads.payload import STORED, WHOLE, Description, Range, Selection
from p2pfountain.swarm.inventory import Inventory

_FEW_FILES = 16  # on a fast path, more take too long to read just to look for zeros


class Index(NamedTuple):
    """The keys of a segment's chunks and groups. It has none if the chunks are too many."""

    chunks: Sequence[int]
    groups: Sequence[int]
    starts: Sequence[int]  # of each group among the chunks, and the end of the last

    def _chunks_in(self, groups: int) -> Iterator[int]:
        for number, bounds in enumerate(pairwise(self.starts)):
            yield from range(*bounds) if groups >> number & 1 else ()

    def keys(self, groups: int) -> bytes:
        """Those of the chunks in a set of groups, or for the empty set those of the groups."""
        return pack_keys(
            (self.chunks[number] for number in self._chunks_in(groups)) if groups else self.groups
        )

    def ranges(self, selection: Selection) -> list[Range]:
        offsets = list(accumulate(map(length_of, self.chunks), initial=0))
        numbers = enumerate(self._chunks_in(selection.groups))
        chosen = (number for place, number in numbers if selection.chunks >> place & 1)
        return payload.merged((offsets[number], offsets[number + 1]) for number in chosen)


class Made(NamedTuple):
    keys: Index | None
    description: Description | None = None  # None where the plain segment is as good
    data: bytes = b""
    size: int = 0  # before compression


class Maker:
    def __init__(self, inventory: Inventory, share_id: bytes) -> None:
        self._inventory, self._id = inventory, share_id

    @cached_property
    def _starts(self) -> tuple[Sequence[int], Sequence[int]]:
        """Of the files and of the segments, in the content."""
        manifest = self._inventory.manifest
        assert manifest
        files, segments = (
            array("q", (start for start in accumulate(sizes, initial=0)))
            for sizes in (manifest.entries.sizes, manifest.segments.lengths)
        )
        return files, segments

    @contextmanager
    def _reading(self, segment: int) -> Iterator[memoryview]:
        length = self._inventory.segment(segment).length
        buffer = self._inventory.coder.take(length)
        try:
            self._inventory.read(segment, buffer)
            yield buffer[:length]
        finally:
            self._inventory.coder.give(buffer)

    def _file_sizes(self, segment: int) -> list[int]:
        """Those of the files and parts of files in a segment of content."""
        files, segments = self._starts
        start, end = segments[(index := segment - self._inventory.first_content) : index + 2]
        bounds = [start, *files[bisect_right(files, start) : bisect_left(files, end)], end]
        return [after - before for before, after in pairwise(bounds)]

    def _index(self, segment: int, data: memoryview, size_bits: int) -> Index:
        chunker = Chunker(self._id, size_bits)
        chunks = chunker.cut(data, self._file_sizes(segment))
        chunks = chunks if len(chunks) <= MOST_CHUNKS else []
        groups = list(chunker.groups(chunks))
        starts = accumulate((len(members) for _, members in groups), initial=0)
        return Index(array("Q", chunks), array("Q", (key for key, _ in groups)), array("H", starts))

    def make(
        self,
        segment: int,
        size_bits: int,
        index: Index | None,
        selection: Selection | None,
        level: int,
        only_if_sparse: bool = False,
    ) -> Made:
        """Make the index at `size_bits`, unless that is 0 or it is given, and the selected payload."""
        if only_if_sparse and not size_bits and len(self._file_sizes(segment)) > _FEW_FILES:
            return Made(index)
        with self._reading(segment) as data:
            if size_bits and index is None:
                index = self._index(segment, data, size_bits)
            if selection is None or (only_if_sparse and not payload.is_sparse(data)):
                return Made(index)
            ranges = index.ranges(selection) if index and selection != WHOLE else [(0, len(data))]
            size = sum(end - start for start, end in ranges)
            if not size or (size == len(data) and (level == STORED or not payload.is_compressible(data))):
                return Made(index)
            level, packed = payload.pack(data, ranges, level, selection.has_context)
            if len(packed) == len(data):
                return Made(index)
            return Made(index, Description(selection, level, len(packed), digest(packed)), packed, size)

    def remake(self, segment: int, description: Description) -> bytes:
        """The payload's bytes again. They differ if another version of zstd made it."""
        selection = description.selection
        return self.make(segment, selection.size_bits, None, selection, description.level).data
