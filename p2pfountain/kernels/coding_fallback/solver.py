"""The fallback for _peel.c, _eliminate.c and _substitute.c, which explain the method.

A column is a composite block and a row is an equation. Python's integers serve as bit vectors.
"""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.coding_fallback.blocks import Blocks, as_blocks, xor_of
from p2pfountain.kernels.coding_fallback.graph import Graph, seeds


@dataclass(slots=True)
class _Row:
    columns: list[int]  # without the column that it resolved, if any
    unknown: set[int]
    block: int | None  # the received block that it equals; None if it equals zero
    is_pivot: bool = False

    def total(self, received: Blocks, composite: Blocks) -> Blocks:
        total = xor_of(composite, self.columns)
        if self.block is not None:
            total ^= received[self.block]
        return total


@dataclass(slots=True)
class _DenseRow:
    row: _Row
    pivot: int
    reduced: int
    reduced_by: list[int]  # the pivots of the earlier dense rows that were added to it


class Solver:
    def __init__(self, graph: Graph, eliminate_from: int | None) -> None:
        self._graph = graph
        self._eliminate_from = eliminate_from
        self._adding = threading.Lock()
        self._received = 0
        self._blocks_used = 0
        self._seeds: set[int] = set()
        self._rows: list[_Row] = []
        self._unresolved: dict[int, list[_Row]] = {column: [] for column in range(graph.composite_blocks)}
        self._ripple: deque[_Row] = deque()
        self._pairs: list[_Row] = []
        self._peeled: dict[int, _Row] = {}  # in the order of peeling
        self._inactive: list[int] = []
        self._depends = [0] * graph.composite_blocks
        self._dense: list[_DenseRow] = []
        for auxiliary, members in enumerate(graph.members, graph.message_blocks):
            self._add_row([*members, auxiliary], None)
        self.missing = self._count_missing()

    @property
    def inactive(self) -> int:
        return len(self._inactive)

    def add(self, stream: int, start: int, count: int, /) -> bool:
        run = seeds(stream, start, count)
        if not self._adding.acquire(blocking=False):
            raise RuntimeError("another thread is adding blocks to this solver")
        try:
            self._add_blocks(run)
            self.missing = self._count_missing()
        finally:
            self._adding.release()
        return not self.missing

    def solve(self, rows: Buffer, out: Buffer, block_size: int, /) -> None:
        if self.missing:
            raise ValueError(f"the message is not known yet: add at least {self.missing} more blocks")
        received = as_blocks("rows", rows, self._blocks_used, block_size)
        composite = as_blocks("out", out, self._graph.composite_blocks, block_size, writable=True)
        composite[self._inactive] = 0
        for column, row in self._peeled.items():
            composite[column] = row.total(received, composite)

        values = composite[self._inactive]
        for dense in self._dense:
            values[dense.pivot] = dense.row.total(received, composite) ^ xor_of(values, dense.reduced_by)
        for dense in reversed(self._dense):
            values[dense.pivot] = xor_of(values, [i for i in range(len(values)) if dense.reduced >> i & 1])
        composite[self._inactive] = values

        for column, row in self._peeled.items():
            if self._depends[column]:
                composite[column] = row.total(received, composite)

    def _count_missing(self) -> int:
        if not self._unresolved:
            return len(self._inactive) - len(self._dense)
        return max(1, self._graph.message_blocks - len(self._seeds))

    def _add_blocks(self, run: Iterator[int]) -> None:
        for seed in run:
            if not self._count_missing():
                return
            if seed not in self._seeds:
                self._seeds.add(seed)
                self._add_row(self._graph.neighbours_of_seed(seed), self._received)
            self._received += 1
        if self._unresolved and self._eliminate_from is not None and len(self._seeds) >= self._eliminate_from:
            self._eliminate()

    def _add_row(self, drawn: list[int], block: int | None) -> None:
        columns: set[int] = set()
        for column in drawn:
            columns ^= {column}
        row = _Row(list(columns), {column for column in columns if column in self._unresolved}, block)
        if self._inactive:
            self._reduce(row)
            return
        self._rows.append(row)
        for column in row.unknown:
            self._unresolved[column].append(row)
        self._queue(row)
        self._peel()

    def _queue(self, row: _Row) -> None:
        if len(row.unknown) == 1:
            self._ripple.append(row)
        elif len(row.unknown) == 2:
            self._pairs.append(row)

    def _resolve(self, column: int) -> None:
        for row in self._unresolved.pop(column):
            row.unknown.remove(column)
            self._queue(row)

    def _use(self, row: _Row) -> None:
        if row.block is not None:
            self._blocks_used = max(self._blocks_used, row.block + 1)

    def _peel(self) -> None:
        while self._ripple:
            row = self._ripple.popleft()
            if row.unknown:
                (column,) = row.unknown
                row.is_pivot = True
                row.columns.remove(column)
                self._use(row)
                self._peeled[column] = row
                self._depends[column] = self._sum_depends(row)
                self._resolve(column)

    def _sum_depends(self, row: _Row) -> int:
        vector = 0
        for column in row.columns:
            vector ^= self._depends[column]
        return vector

    def _choose_inactive(self) -> int:
        while self._pairs:
            if unknown := self._pairs.pop().unknown:
                return max(unknown, key=lambda column: len(self._unresolved[column]))
        return next(iter(self._unresolved))

    def _eliminate(self) -> None:
        while self._unresolved:
            column = self._choose_inactive()
            self._depends[column] = 1 << len(self._inactive)
            self._inactive.append(column)
            self._resolve(column)
            self._peel()
        for row in reversed(self._rows):
            if not row.is_pivot and self._count_missing():
                self._reduce(row)

    def _reduce(self, row: _Row) -> None:
        vector = self._sum_depends(row)
        added = []
        for earlier in self._dense:
            if vector >> earlier.pivot & 1:
                vector ^= earlier.reduced
                added.append(earlier.pivot)
        if vector:
            self._dense.append(_DenseRow(row, vector.bit_length() - 1, vector, added))
            self._use(row)
