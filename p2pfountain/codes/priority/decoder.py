"""Gauss-Jordan elimination, a block at a time.

Only coefficients are eliminated. Beside them each row records which kept blocks it sums, so a level's
bytes are one matrix product, computed when the level becomes known.

A row's pivot is its last coefficient, and no other row has one in that column. So a row of a high
level never takes in a block of a lower one.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.arguments import whole_blocks
from p2pfountain.codes.priority.generator import Generator, checked_names
from p2pfountain.codes.priority.levels import whole
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.field import INVERSES, PRODUCTS, field

_TILE = 256  # the kernel is fastest on rows that are a multiple of this


class Elimination:
    """Takes equations, and releases each level once it is known.

    `firsts` has each level's first column, and the end.
    """

    def __init__(self, firsts: Sequence[int], sizes: Sequence[int], block_size: int) -> None:
        self._firsts = firsts
        self._sizes = sizes
        self._columns = columns = firsts[-1]
        self._rank = 0
        self._matrix = np.zeros((columns, -(-2 * columns // _TILE) * _TILE), np.uint8)
        self._kept = np.empty((columns, block_size), np.uint8)
        self._pivots = np.zeros(columns, np.intp)  # of each row
        self._row_of = np.zeros(columns, np.intp)  # each column that is a pivot
        self._level_of: list[int] = np.repeat(np.arange(len(sizes)), np.diff(firsts)).tolist()
        self._lacking: list[int] = np.diff(firsts).tolist()  # pivots, in each level
        self._waiting: list[int] = []  # levels with all their pivots, whose rows hold a higher level too
        self._known: dict[int, memoryview] = {}

    @property
    def missing(self) -> int:
        """A lower bound on how many more blocks are needed: at least 1 until the message is known, then 0."""
        return self._columns - self._rank

    @property
    def levels(self) -> int:
        """How many levels are known from the highest on, with no gap."""
        return next(level for level in range(len(self._sizes) + 1) if level not in self._known)

    @property
    def known(self) -> list[int]:
        """Every level that is known, counted from 0. SLC can know one after a gap."""
        return sorted(self._known)

    def take(self, equations: Iterable[tuple[NDArray[np.uint8], NDArray[np.uint8]]]) -> bool:
        """Each is a row of coefficients and its payload. True once the message is known."""
        if not self.missing:
            return True
        for coefficients, payload in equations:
            self._eliminate(coefficients, payload)
            if not self.missing:
                break
        self._waiting = [level for level in self._waiting if not self._release(level)]
        if not self.missing:
            self._matrix, self._kept = self._matrix[:0].copy(), self._kept[:0].copy()
        return not self.missing

    def level(self, level: int) -> memoryview:
        """The bytes of one level, counted from 0, read-only."""
        if whole("the level", level, 0, len(self._sizes) - 1) not in self._known:
            more = max(1, self._lacking[level])
            raise InputError(f"level {level} is not known yet: add at least {more} more blocks")
        return self._known[level]

    def message(self) -> memoryview:
        """The message, read-only."""
        if self.missing:
            raise InputError(f"the message is not known yet: add at least {self.missing} more blocks")
        return memoryview(b"".join(self._known[level] for level in range(len(self._sizes))))

    def _eliminate(self, coefficients: NDArray[np.uint8], payload: NDArray[np.uint8]) -> None:
        rank, columns, width = self._rank, self._columns, self._matrix.shape[1]
        rows, row = self._matrix[:rank], np.zeros(width, np.uint8)
        row[:columns] = coefficients
        row[columns + rank] = 1
        field().multiply_add_rows(row, coefficients[self._pivots[:rank]], rows, width)
        left = row[:columns].nonzero()[0]
        if not len(left):
            return
        pivot = int(left[-1])
        row = PRODUCTS[INVERSES[row[pivot]]].take(row)
        field().multiply_add_rows(rows, rows[:, pivot].copy(), row, width)
        self._matrix[rank], self._kept[rank] = row, payload
        self._pivots[rank], self._row_of[pivot] = pivot, rank
        self._rank += 1
        level = self._level_of[pivot]
        self._lacking[level] -= 1
        if not self._lacking[level]:
            self._waiting.append(level)

    def _release(self, level: int) -> bool:
        first, end = self._firsts[level : level + 2]
        rows = self._row_of[first:end]
        # The first row alone nearly always tells, at a fraction of the cost.
        if self._matrix[rows[0], :first].any() or self._matrix[rows, :first].any():
            return False
        factors = np.ascontiguousarray(self._matrix[rows, self._columns : self._columns + self._rank])
        out = np.zeros((end - first, self._kept.shape[1]), np.uint8)
        field().multiply_add_rows(out, factors, self._kept[: self._rank], out.shape[1])
        self._known[level] = out.reshape(-1)[: self._sizes[level]].data.toreadonly()
        return True


class PriorityDecoder(Elimination):
    """Collects coded blocks, of any streams and in any order, and releases each level once it is known."""

    def __init__(
        self, generator: Generator, firsts: Sequence[int], sizes: Sequence[int], block_size: int
    ) -> None:
        super().__init__(firsts, sizes, block_size)
        self._generator, self._block_size = generator, block_size

    def add(self, stream: int, start: int, blocks: Buffer) -> bool:
        """Take blocks from position `start` on, as rows or end to end. True once the message is known."""
        size = self._block_size
        payloads = np.frombuffer(whole_blocks(blocks, size), np.uint8).reshape(-1, size)
        batches = self._generator.batches(*checked_names(stream, start, len(payloads)))
        return self.take(
            equation for done, factors in batches for equation in zip(factors, payloads[done:], strict=False)
        )
