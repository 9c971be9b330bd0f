"""The check blocks held of one segment: their bytes, their names, and the source of each.

Rows are only ever added, so a job can solve from them while more arrive.
"""

from bisect import bisect_right, insort
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from p2pfountain.runtime import bits
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.uncoded import UNCODED

_POSITION, _ROW = attrgetter("position"), attrgetter("row")


class Origin(NamedTuple):
    """Where a block came from."""

    source: Source | None  # None: an earlier run saved it
    forwarded: bool  # the source passed it on unverified, and did not encode it


@dataclass(slots=True)
class Run:
    """Consecutive positions of one stream, in consecutive rows."""

    row: int
    stream: int
    position: int
    count: int
    origin: Origin


class Rows:
    """Blocks, one in each row of a buffer. No name is held twice.

    Check blocks lie in the order of their arrival, and uncoded ones where they belong in the message.
    """

    def __init__(self, coder: Coder, block_size: int, capacity: int) -> None:
        self._coder, self.block_size, self.capacity = coder, block_size, capacity
        self.count = 0
        self.held: dict[int, int] = {}  # stream: positions
        self.runs: list[Run] = []
        self.origins: set[Origin] = set()
        self._by_stream: dict[int, list[Run]] = {}
        self.buffer = memoryview(b"")

    def add(self, stream: int, position: int, data: memoryview, origin: Origin) -> None:
        """Keep those of the blocks that are new and fit."""
        size = self.block_size
        count = len(data) // size
        known = self.held.get(stream, 0) >> position & ((1 << count) - 1)
        for skip, length in bits.runs(known ^ ((1 << count) - 1)) if known else ((0, count),):
            if length := min(length, self.capacity - self.count):
                self._append(
                    stream, position + skip, length, data[skip * size : (skip + length) * size], origin
                )

    def _append(self, stream: int, position: int, count: int, data: memoryview, origin: Origin) -> None:
        row, size = position if stream == UNCODED else self.count, self.block_size
        if not self.count:
            self.buffer = self._coder.take(self.capacity * size)
        self.buffer[row * size : (row + count) * size] = data
        self.count += count
        self.held[stream] = self.held.get(stream, 0) | ((1 << count) - 1) << position
        last = self.runs[-1] if self.runs else None
        if (
            last
            and last.stream == stream
            and last.position + last.count == position
            and last.origin == origin
        ):
            last.count += count
        else:
            self.runs.append(run := Run(row, stream, position, count, origin))
            self.origins.add(origin)
            insort(self._by_stream.setdefault(stream, []), run, key=_POSITION)

    def view(self, row: int, count: int) -> memoryview:
        return self.buffer[row * self.block_size : (row + count) * self.block_size]

    def names_from(self, row: int) -> list[tuple[int, int, int]]:
        """The stream, position and count of the rows from `row` on."""
        if row >= self.count:
            return []
        first, *rest = self.runs[bisect_right(self.runs, row, key=_ROW) - 1 :]
        skip = row - first.row
        names = [(run.stream, run.position, run.count) for run in rest]
        return [(first.stream, first.position + skip, first.count - skip), *names]

    def read(self, stream: int, position: int, count: int) -> Iterator[memoryview]:
        """Blocks that are held, in order of position."""
        runs = self._by_stream[stream]
        at = bisect_right(runs, position, key=_POSITION) - 1
        while count:
            skip = position - runs[at].position
            length = min(count, runs[at].count - skip)
            yield self.view(runs[at].row + skip, length)
            position, count, at = position + length, count - length, at + 1

    def detach(self) -> memoryview:
        """The buffer, which is the caller's from now on."""
        buffer, self.buffer = self.buffer, memoryview(b"")
        return buffer

    def release(self) -> None:
        self._coder.give(self.detach())
