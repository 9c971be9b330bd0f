"""The record of a scattered share: its shape, its manifest and its hash trees' roots. The id is its hash.

The manifest's entries are in their usual order, but its segments hold the files level by level.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Self

from p2pfountain.errors import InputError
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import MAX_SEGMENTS, SEGMENT_SIZE, Manifest, Segment
from p2pfountain.formats.text import quoted
from p2pfountain.storage import proofs
from p2pfountain.storage.scatter.choices import CODES, MAX_LEVELS, PRIORITY_CODES
from p2pfountain.storage.scatter.shape import MESSAGE_BLOCKS, Shape
from p2pfountain.storage.server.shard_file import MAX_SHARDS, Block
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack

RECORD_VERSION = 1


def level_sizes(entries: Sequence[Entry], levels: bytes, count: int) -> list[int]:
    sizes = [0] * count
    for entry, level in zip(entries, levels, strict=True):
        sizes[level] += entry.size
    return sizes


def by_level(entries: Sequence[Entry], levels: bytes) -> list[Entry]:
    """The entries in stored order: folders first, so that each precedes what it holds, then by level."""
    ranked = sorted(
        zip(entries, levels, strict=True), key=lambda pair: -1 if pair[0].kind is Kind.FOLDER else pair[1]
    )
    return [entry for entry, _ in ranked]


@dataclass(frozen=True)
class Record:
    """Everything needed to verify and decode a scattered share."""

    seed: bytes
    shape: Shape
    names: tuple[str, ...]  # for each level, the pattern that chose it; empty for the rest
    levels: bytes  # of each entry
    manifest: Manifest
    roots: bytes  # for each stripe, for each level

    @cached_property
    def sizes(self) -> list[int]:
        return level_sizes(self.manifest.entries, self.levels, len(self.names))

    @cached_property
    def _firsts(self) -> list[int]:
        counts = (len(self.shape.segment_lengths(level, size)) for level, size in enumerate(self.sizes))
        return list(accumulate(counts, initial=0))

    def segment(self, stripe: int, level: int) -> int | None:
        """The index in the manifest of a level's segment in a stripe, or None if it has none there."""
        index = self._firsts[level] + stripe
        return index if index < self._firsts[level + 1] else None

    def segments(self, stripe: int, levels: Collection[int]) -> dict[int, Segment]:
        """The stripe's segments by level, for those of `levels` that have one."""
        indexes = {level: self.segment(stripe, level) for level in levels}
        return {level: self.manifest.segments[index] for level, index in indexes.items() if index is not None}

    def root(self, stripe: int, level: int) -> bytes:
        start = (stripe * len(self.names) + level) * proofs.HASH_SIZE
        return self.roots[start : start + proofs.HASH_SIZE]

    def verifies(self, stripe: int, shard: int, block: Block) -> bool:
        """Whether the block's proof leads to the root in this record."""
        level = self.shape.level_of(shard)
        index = shard - self.shape.groups[level].start
        return proofs.root_of(index, proofs.leaf(block.data), proofs.path_of(block.proof)) == self.root(
            stripe, level
        )

    def describe(self, level: int) -> str:
        """The name of a level in messages."""
        if len(self.names) == 1:
            return "the data"
        return f"level {level + 1} ({quoted(self.names[level]) if self.names[level] else 'the rest'})"

    def encode(self) -> bytes:
        shape = self.shape
        names = [name.encode("utf-8", "surrogateescape") for name in self.names]
        levels = list(zip(names, shape.blocks, shape.shards, strict=True))
        coding = [self.seed, shape.code, shape.graph, shape.block_size, shape.stripes, levels]
        return pack([RECORD_VERSION, *coding, self.levels, self.manifest.encode(), self.roots])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        try:
            fields = unpack(data, list)
            if natural(items(fields, 1)[0]) > RECORD_VERSION or typed(items(fields, 3)[2], str) not in CODES:
                raise InputError(
                    "cannot use the link: it was scattered by a newer version. Upgrade p2pfountain."
                )
            _, seed, code, graph, block_size, stripes, rows, levels, manifest, roots = items(fields, 10)
            rows = [items(row, 3) for row in typed(rows, list)]
            shape = Shape(
                code,
                typed(graph, str),
                natural(block_size, SEGMENT_SIZE + 1),
                natural(stripes, MAX_SEGMENTS + 1),
                tuple(natural(row[1]) for row in rows),
                tuple(natural(row[2]) for row in rows),
            )
            names = tuple(typed(row[0], bytes).decode("utf-8", "surrogateescape") for row in rows)
            content = Manifest.decode(typed(manifest, bytes))
            record = cls(typed(seed, bytes), shape, names, typed(levels, bytes), content, typed(roots, bytes))
            record._check()
        except ProtocolError as error:
            raise invalid_record(str(error)) from None
        return record

    def _check(self) -> None:
        shape, count = self.shape, len(self.names)
        if not 1 <= count <= (MAX_LEVELS if shape.code in PRIORITY_CODES else 1):
            raise ProtocolError("the wrong number of levels")
        if not all(0 < blocks < shards for blocks, shards in zip(shape.blocks, shape.shards, strict=True)):
            raise ProtocolError("a level with no spare blocks")
        if (
            sum(shape.blocks) > MESSAGE_BLOCKS
            or sum(shape.shards) > MAX_SHARDS
            or not 0 < shape.starts[-1] <= SEGMENT_SIZE
        ):
            raise ProtocolError("stripes of the wrong size")
        if len(self.levels) != len(self.manifest.entries) or max(self.levels, default=0) >= count:
            raise ProtocolError("an entry with no level")
        if len(self.roots) != shape.stripes * count * proofs.HASH_SIZE:
            raise ProtocolError("the wrong number of roots")
        if any(
            size > shape.stripes * blocks * shape.block_size
            for size, blocks in zip(self.sizes, shape.blocks, strict=True)
        ):
            raise ProtocolError("more bytes than its stripes hold")
        lengths = [
            length for level, size in enumerate(self.sizes) for length in shape.segment_lengths(level, size)
        ]
        if lengths != [segment.length for segment in self.manifest.segments]:
            raise ProtocolError("segments that do not match its stripes")


def invalid_record(cause: str) -> InputError:
    return InputError(
        f"cannot use the link: its record is invalid ({cause}). Ask the publisher to scatter it again."
    )
