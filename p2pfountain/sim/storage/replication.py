"""Uncoded replication in the same space as a code: the baseline in a storage report. It is computed, not run.

A level is lost with any one of its pieces, so the fewer pieces the better. Each is therefore about as large
as one node's fraction of the stored bytes. For one level at redundancy 2, that makes mirrored pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from p2pfountain.sim.storage.scenario import Step


class Cut(NamedTuple):
    """One level's equal pieces, and the copies of all of them together."""

    pieces: int
    copies: int
    piece_size: Fraction


def cut_levels(sizes: Sequence[int], weights: Sequence[int], stored: int, nodes: int) -> list[Cut]:
    """Cut each level into pieces, dividing the `stored` bytes among the levels by `weights`.

    What rounding gains or loses goes to the next level.
    """
    cuts, budget = [], Fraction()
    for size, weight in zip(sizes, weights, strict=True):
        budget += Fraction(stored * weight, sum(weights))
        pieces = max(1, round(size * nodes / stored))
        piece_size = Fraction(size, pieces)
        copies = min(max(round(budget / piece_size), pieces), pieces * nodes)
        budget -= copies * piece_size
        cuts.append(Cut(pieces, copies, piece_size))
    return cuts


@dataclass
class _Piece:
    level: int
    size: Fraction
    copies: int
    holders: set[int] = field(default_factory=set)


class Replicas:
    """Which nodes hold the copies of each piece."""

    def __init__(self, cuts: Sequence[Cut], nodes: int) -> None:
        self._levels, self._count = frozenset(range(len(cuts))), nodes
        self.loads = dict.fromkeys(range(nodes), Fraction())  # bytes on each living node
        self._pieces = [
            _Piece(level, cut.piece_size, len(range(number, cut.copies, cut.pieces)))
            for level, cut in enumerate(cuts)
            for number in range(cut.pieces)
        ]
        self._pieces.sort(key=lambda piece: -piece.size)  # the small ones then even out the loads
        for piece in self._pieces:
            self._fill(piece)

    def _fill(self, piece: _Piece) -> None:
        """Each missing copy goes to the emptiest node that has none."""
        free = sorted((node for node in self.loads if node not in piece.holders), key=self.loads.__getitem__)
        for node in free[: piece.copies - len(piece.holders)]:
            piece.holders.add(node)
            self.loads[node] += piece.size

    def after(self, step: Step) -> frozenset[int]:
        """Take the step, and say which levels are still whole."""
        for node in step.lost:
            del self.loads[node]
        self.loads |= dict.fromkeys(range(self._count, self._count + step.added), Fraction())
        self._count += step.added
        for piece in self._pieces:
            piece.holders.difference_update(step.lost)
            if step.repair and piece.holders:
                self._fill(piece)
        return self._levels - {piece.level for piece in self._pieces if not piece.holders}
