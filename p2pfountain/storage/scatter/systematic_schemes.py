"""The small parity code and the hierarchical code, for scattered shares.

Their first places hold the message.
"""

from collections.abc import Collection, Mapping
from fractions import Fraction

from p2pfountain.codes import ParityCode, SystematicHBCode
from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.scheme import STREAM, Count, Scheme, Tally
from p2pfountain.storage.scatter.shape import Shape

_EPSILON = Fraction(1, 8)


class _Systematic(Scheme):
    _code: ParityCode | SystematicHBCode

    def encode(self) -> memoryview:
        return self._code.encoder(self.message_buffer()).blocks(STREAM, 0, self.places).reshape(-1).data

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        decoder = self._code.decoder()
        for place in sorted(blocks):
            decoder.add(STREAM, place, blocks[place])
        return {0: decoder.message()}


class ParityScheme(_Systematic):
    _code: ParityCode

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = ParityCode(self.size, shape.graph, shape.block_size)
        if (self._code.message_blocks, self._code.total_blocks) != (shape.blocks[0], self.places):
            raise InputError("its graph has the wrong size")

    def tally(self) -> Tally:
        held: set[int] = set()

        def add(place: int) -> bool:
            held.add(place)
            return not self._code.graph.missing(held)

        return Count(add)


class _Rank:
    """Over GF(2), on equations that were drawn once. `health` solves hundreds of these."""

    def __init__(self, equations: list[int], columns: int) -> None:
        self._equations, self._rows, self._missing = equations, [0] * (columns + 1), columns

    def add(self, place: int) -> bool:
        row, rows = self._equations[place], self._rows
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
            self.size, shape.block_size, _EPSILON, Fraction(self.places, shape.blocks[0])
        )
        letters = (self._code.letter(STREAM, place) for place in range(self.places))
        self._equations = [letter.bits << letter.low for letter in letters]

    def tally(self) -> Tally:
        return _Rank(self._equations, self.shape.blocks[0])

    def shortcut(self, place: int, held: int) -> list[int] | None:
        try:
            repair = self._code.repair((STREAM, place), [(STREAM, other) for other in bits.members(held)])
        except InputError:
            return None
        return [position for _, position in repair.names]
