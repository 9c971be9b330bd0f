"""How a share is cut and coded: the same for each of its stripes.

A stripe takes one segment from each level, and is coded alone into one block for each shard. Shards are
numbered level by level.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.runtime import bits
from p2pfountain.storage.proofs import proof_size
from p2pfountain.storage.server.shard_file import ShardFile

# Of a stripe. With more, the online code would waste less than its 1%, but the other codes would slow down.
MESSAGE_BLOCKS = 256
_MOST_WEIGHT = 8  # or a tiny top level would take half of the spare blocks
_SMALL_DATA, _SMALL_CHECKS = 16, 5  # the largest graph in the catalogue


@dataclass(frozen=True)
class Shape:
    code: str
    graph: str  # for the small code
    block_size: int
    stripes: int
    blocks: tuple[int, ...]  # message blocks of each level, in a stripe
    shards: tuple[int, ...]  # coded blocks of each level

    @cached_property
    def groups(self) -> list[range]:
        """Each level's shards."""
        return [
            range(end - count, end) for count, end in zip(self.shards, accumulate(self.shards), strict=True)
        ]

    @cached_property
    def masks(self) -> list[int]:
        """Each level's shards, as a bitmap."""
        return [bits.span(group.start, len(group)) for group in self.groups]

    @cached_property
    def starts(self) -> list[int]:
        """Where each level's segment lies in a stripe's message, and the end."""
        return [blocks * self.block_size for blocks in accumulate(self.blocks, initial=0)]

    @cached_property
    def proof_size(self) -> int:
        return proof_size(max(self.shards))

    @property
    def levels(self) -> range:
        return range(len(self.blocks))

    def shard_file(self, shards: int) -> ShardFile:
        return ShardFile(self.stripes, self.block_size, self.proof_size, shards)

    def stored_bytes(self, holdings: Iterable[int], record_size: int) -> int:
        """The bytes on all nodes. `holdings` has each node's shards, and each also stores the record."""
        return sum(self.shard_file(shards).size + record_size for shards in holdings)

    def level_of(self, shard: int) -> int:
        return next(level for level, group in enumerate(self.groups) if shard in group)

    def segment_lengths(self, level: int, size: int) -> list[int]:
        """The segments of a level of `size` bytes. The last stripes may have none."""
        whole = self.blocks[level] * self.block_size
        return [min(whole, left) for left in range(size, 0, -whole)]


def choose_shape(code: str, sizes: Sequence[int], redundancy: float, nodes: int) -> Shape:
    """The shape for a share whose levels have `sizes` bytes."""
    graph, shards = "", list[int]()
    if code == "small":
        graph, data, checks = _small_graph(redundancy, nodes)
        blocks, shards = [data], [data + checks]
    else:
        blocks = _apportion(sizes)
        shards = _protect(blocks, redundancy)
    rows = max(1, *(-(-size // count) for size, count in zip(sizes, blocks, strict=True)))
    stripes = -(-rows // (SEGMENT_SIZE // sum(blocks)))
    return Shape(code, graph, -(-rows // stripes), stripes, tuple(blocks), tuple(shards))


def _apportion(sizes: Sequence[int]) -> list[int]:
    """Divide a stripe's message blocks among the levels, so as to leave the least padding."""
    blocks = [1] * len(sizes)
    for _ in range(MESSAGE_BLOCKS - len(sizes)):
        blocks[max(range(len(sizes)), key=lambda level: sizes[level] / blocks[level])] += 1
    return blocks


def _protect(blocks: Sequence[int], redundancy: float) -> list[int]:
    """The shards of each level.

    A level gets spare blocks in proportion to its size, divided by the fraction of the message that is in it
    and the higher levels.
    """
    total = sum(blocks)
    weights = [
        count * min(_MOST_WEIGHT, total / end) for count, end in zip(blocks, accumulate(blocks), strict=True)
    ]
    spare = math.floor(total * (redundancy - 1) + 1e-9) - len(blocks)
    ends = [round(spare * end / math.fsum(weights)) for end in accumulate(weights, initial=0.0)]
    return [count + 1 + end - start for count, start, end in zip(blocks, ends, ends[1:], strict=False)]


def _small_graph(redundancy: float, nodes: int) -> tuple[str, int, int]:
    """A graph for the small code, with its numbers of data and check blocks.

    It has the most check blocks that fit with one block on a node, and then the fewest data blocks.
    """
    from p2pfountain.codes.small import best

    for checks in range(_SMALL_CHECKS, 0, -1):
        data = max(2, math.ceil(checks / (redundancy - 1) - 1e-9))
        if data <= _SMALL_DATA and data + checks <= nodes:
            return str(best(data, checks).graph), data, checks
    raise InputError(
        f"too few nodes: the small code at redundancy {redundancy:g} needs {data + 1}, and there are "
        f"{nodes}. "
        "Add nodes, or raise --redundancy."
    )
