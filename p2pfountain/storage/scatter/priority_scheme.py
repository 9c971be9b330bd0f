"""SLC and PLC for scattered shares.

Each level has exactly its number of places, where the code alone draws them.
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
from p2pfountain.storage.scatter.scheme import STREAM, Scheme, Tally
from p2pfountain.storage.scatter.shape import Shape


class _Rank:
    def __init__(self, scheme: "PriorityScheme") -> None:
        blocks = scheme.shape.blocks
        self._factors, self._system = (
            scheme.factors,
            Elimination(list(accumulate(blocks, initial=0)), blocks, 1),
        )
        self._payload = np.zeros(1, np.uint8)

    def add(self, place: int) -> bool:
        before = self._system.missing
        self._system.take([(self._factors[place], self._payload)])
        return self._system.missing < before

    @property
    def known(self) -> Collection[int]:
        return self._system.known


class PriorityScheme(Scheme):
    sure_slack = 2  # with none to spare it fails once in 256 times, and each divides that by 256

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        # Over a dense code of one level, which has no zeros, what a level may not hold is blanked out.
        self.factors = PriorityCode([sum(shape.blocks)], 1, cast(Kind, shape.code)).coefficients(
            STREAM, 0, self.places
        )
        self._firsts = list(accumulate(shape.blocks, initial=0))
        for level, group in enumerate(shape.groups):
            self.factors[group.start : group.stop, self._firsts[level + 1] :] = 0
            if shape.code == "slc":
                self.factors[group.start : group.stop, : self._firsts[level]] = 0

    def encode(self) -> memoryview:
        out = self._scratch("blocks", self.places * self.shape.block_size)
        np.frombuffer(out, np.uint8).fill(0)
        field().multiply_add_rows(out, self.factors, self.message_buffer(), self.shape.block_size)
        return out

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        size = self.shape.block_size
        system = Elimination(self._firsts, [blocks * size for blocks in self.shape.blocks], size)
        system.take((self.factors[place], np.frombuffer(block, np.uint8)) for place, block in blocks.items())
        return {level: system.level(level) for level in levels}

    def tally(self) -> Tally:
        return _Rank(self)

    def choose(self, order: Sequence[int], levels: Collection[int]) -> list[int] | None:
        if len(order) < sum(self.shape.blocks[level] for level in levels):
            return None
        own = levels if self.shape.code == "slc" else range(max(levels) + 1)
        mask = bits.union(self.shape.masks[level] for level in own)
        near = [place for place in order if mask >> place & 1]
        chosen = self._choose(near, set(levels))
        # A PLC level that is short of its own blocks can still come out together with the lower ones.
        if chosen is None and self.shape.code == "plc" and len(near) < len(order):
            chosen = self._choose(order, set(levels))
        return chosen

    def slack(self, places: int, level: int) -> int:
        """The paper's counting rules."""
        spare = [
            (places & mask).bit_count() - blocks
            for mask, blocks in zip(self.shape.masks, self.shape.blocks, strict=True)
        ]
        if self.shape.code == "slc":
            return spare[level]
        # For each level, the least that any run of levels ending with it has to spare.
        least: list[int] = list(accumulate(spare, lambda above, own: own + min(above, 0)))
        return max(least[level:])

    def encodable(self, known: Collection[int]) -> list[int]:
        return sorted(known) if self.shape.code == "slc" else list(takewhile(known.__contains__, count()))
