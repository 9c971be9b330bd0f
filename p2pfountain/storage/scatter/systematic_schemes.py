"""The small parity code and the hierarchical code, for scattered shares.

Their first shards hold the message.
"""

from collections.abc import Collection, Mapping
from fractions import Fraction

from p2pfountain.codes import ParityCode, SystematicHBCode
from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.scheme import STREAM, DryRun, Scheme, SingleLevelRun
from p2pfountain.storage.scatter.shape import Shape

_EPSILON = Fraction(1, 8)


class _Systematic(Scheme):
    _code: ParityCode | SystematicHBCode

    def encode(self) -> memoryview:
        return self._code.encoder(self.message_buffer()).blocks(STREAM, 0, self.shards).reshape(-1).data

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        decoder = self._code.decoder()
        for shard in sorted(blocks):
            decoder.add(STREAM, shard, blocks[shard])
        return {0: decoder.message()}


class ParityScheme(_Systematic):
    _code: ParityCode

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = ParityCode(self.size, shape.graph, shape.block_size)
        if (self._code.message_blocks, self._code.total_blocks) != (shape.blocks[0], self.shards):
            raise InputError("its graph has the wrong size")

    def dry_run(self) -> DryRun:
        held: set[int] = set()

        def add(shard: int) -> bool:
            held.add(shard)
            return not self._code.graph.missing(held)

        return SingleLevelRun(add)


class _Rank:
    """A dry run by elimination over GF(2). The equations are drawn once, as `health` does many runs."""

    def __init__(self, equations: list[int], columns: int) -> None:
        self._equations, self._rows, self._missing = equations, [0] * (columns + 1), columns

    def add(self, shard: int) -> bool:
        row, rows = self._equations[shard], self._rows
        while other := rows[row.bit_length()]:
            row ^= other
        rows[row.bit_length()] = row
        self._missing -= bool(row)
        return bool(row)

    @property
    def known(self) -> Collection[int]:
        return () if self._missing else (0,)


class BundleScheme(_Systematic):
    _code: SystematicHBCode

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = SystematicHBCode(
            self.size, shape.block_size, _EPSILON, Fraction(self.shards, shape.blocks[0])
        )
        letters = (self._code.letter(STREAM, shard) for shard in range(self.shards))
        self._equations = [letter.bits << letter.low for letter in letters]

    def dry_run(self) -> DryRun:
        return _Rank(self._equations, self.shape.blocks[0])

    def shortcut(self, shard: int, held: int) -> list[int] | None:
        try:
            repair = self._code.repair((STREAM, shard), [(STREAM, other) for other in bits.members(held)])
        except InputError:
            return None
        return [position for _, position in repair.names]
