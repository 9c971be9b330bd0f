"""The stacked and progressive priority codes (SLC and PLC), for scattered shares.

Here each level has an exact number of shards, whereas `PriorityCode` draws each block's level at random.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, count, takewhile
from typing import cast

import numpy as np

from p2pfountain.codes.priority import Kind, PriorityCode
from p2pfountain.codes.priority.decoder import Elimination
from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.field import field
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.scheme import STREAM, DryRun, Scheme
from p2pfountain.storage.scatter.shape import Shape


class _Rank:
    """A dry run by elimination over GF(256)."""

    def __init__(self, scheme: "PriorityScheme") -> None:
        blocks = scheme.shape.blocks
        self._factors, self._system = (
            scheme.factors,
            Elimination(list(accumulate(blocks, initial=0)), blocks, 1),
        )
        self._payload = np.zeros(1, np.uint8)

    def add(self, shard: int) -> bool:
        before = self._system.missing
        self._system.take([(self._factors[shard], self._payload)])
        return self._system.missing < before

    @property
    def known(self) -> Collection[int]:
        return self._system.known


class PriorityScheme(Scheme):
    sure_slack = 2  # with no spare block it fails once in 256 times; each spare divides that by 256

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        # The factors are those of a dense code of one level, with zeros for what a level may not hold.
        self.factors = PriorityCode([sum(shape.blocks)], 1, cast(Kind, shape.code)).coefficients(
            STREAM, 0, self.shards
        )
        self._firsts = list(accumulate(shape.blocks, initial=0))
        for level, group in enumerate(shape.groups):
            self.factors[group.start : group.stop, self._firsts[level + 1] :] = 0
            if shape.code == "slc":
                self.factors[group.start : group.stop, : self._firsts[level]] = 0

    def encode(self) -> memoryview:
        out = self._scratch("blocks", self.shards * self.shape.block_size)
        np.frombuffer(out, np.uint8).fill(0)
        field().multiply_add_rows(out, self.factors, self.message_buffer(), self.shape.block_size)
        return out

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        size = self.shape.block_size
        system = Elimination(self._firsts, [blocks * size for blocks in self.shape.blocks], size)
        system.take((self.factors[shard], np.frombuffer(block, np.uint8)) for shard, block in blocks.items())
        return {level: system.level(level) for level in levels}

    def dry_run(self) -> DryRun:
        return _Rank(self)

    def choose(self, order: Sequence[int], levels: Collection[int]) -> list[int] | None:
        if len(order) < sum(self.shape.blocks[level] for level in levels):
            return None
        own = levels if self.shape.code == "slc" else range(max(levels) + 1)
        mask = bits.union(self.shape.masks[level] for level in own)
        near = [shard for shard in order if mask >> shard & 1]
        chosen = self._choose(near, set(levels))
        # A PLC level that is short of its own blocks can still come out together with the lower ones.
        if chosen is None and self.shape.code == "plc" and len(near) < len(order):
            chosen = self._choose(order, set(levels))
        return chosen

    def slack(self, shards: int, level: int) -> int:
        """The blocks to spare, by the paper's counting rules."""
        spare = [
            (shards & mask).bit_count() - blocks
            for mask, blocks in zip(self.shape.masks, self.shape.blocks, strict=True)
        ]
        if self.shape.code == "slc":
            return spare[level]
        # For each level, the least that any run of levels ending with it has to spare.
        least: list[int] = list(accumulate(spare, lambda above, own: own + min(above, 0)))
        return max(least[level:])

    def encodable(self, known: Collection[int]) -> list[int]:
        return sorted(known) if self.shape.code == "slc" else list(takewhile(known.__contains__, count()))
