"""Encoding and decoding on a Tanner graph. Positions 0 to n - 1 are the message, the next m coding blocks.

The code has a fixed rate, so every stream holds the same blocks.
"""

from __future__ import annotations

import functools
import weakref
from collections import deque
from typing import TYPE_CHECKING, Self

from p2pfountain.codes.arguments import flat_view, whole_blocks, whole_number
from p2pfountain.codes.online import MAX_BLOCK_SIZE
from p2pfountain.codes.small.catalogue import best
from p2pfountain.codes.small.graph import TannerGraph
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.coding import kernels
from p2pfountain.kernels.memory import borrow

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# In this range malloc gives freed pages back to the system, and `borrow` pools only larger buffers.
# Faulting them in again takes several times as long as the coding.
_POOLED_SIZES = range(128 << 10, 2 << 20)
_pool: deque[bytearray] = deque(maxlen=3)


class ParityCode:
    """A systematic code for messages of `size` bytes. By default, blocks are as small as will hold them."""

    def __init__(self, size: int, graph: TannerGraph | str, block_size: int | None = None) -> None:
        self.graph = TannerGraph.parse(graph) if isinstance(graph, str) else graph
        if not isinstance(self.graph, TannerGraph):
            raise InputError(f"the graph is {graph!r}: give a TannerGraph, or text such as '(0)(1)(1)(0,1)'")
        self.message_blocks = self.graph.data_blocks
        self.total_blocks = len(self.graph.nodes)
        self.size = whole_number("the message size", size, 0, self.message_blocks * MAX_BLOCK_SIZE)
        least = max(1, -(-self.size // self.message_blocks))
        wanted = least if block_size is None else block_size
        self.block_size = whole_number("the block size", wanted, least, MAX_BLOCK_SIZE)

    @classmethod
    def best(cls, size: int, data_blocks: int, coding_blocks: int, edges: int | None = None) -> Self:
        """The code on the best graph of that shape with at most `edges` edges."""
        return cls(size, best(data_blocks, coding_blocks, edges).graph)

    def encoder(self, data: Buffer) -> ParityEncoder:
        """An encoder for a copy of `data`."""
        message = flat_view("the message", data)
        if len(message) != self.size:
            raise InputError(f"the message has {len(message):,} bytes, but this code is for {self.size:,}")
        return ParityEncoder(self, message)

    def decoder(self) -> ParityDecoder:
        """A decoder that keeps the blocks it is given."""
        return ParityDecoder(self)


class ParityEncoder:
    """Holds every block of one message. Nothing in it changes, so threads may share it."""

    def __init__(self, code: ParityCode, message: memoryview) -> None:
        self._code = code
        rows = _memory(code.total_blocks * code.block_size)
        padded = code.message_blocks * code.block_size
        rows[: code.size] = message
        rows[code.size : padded] = bytes(padded - code.size)
        _compute(code, rows, frozenset(range(code.message_blocks)), code.total_blocks)
        self._rows = rows.toreadonly()

    def blocks(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        """`count` blocks from position `start` on, one in each row, read-only."""
        import numpy as np  # slow to import, and judging a graph does without it

        span = _span(self._code, start, count)
        return np.frombuffer(self._rows, np.uint8).reshape(-1, self._code.block_size)[span.start : span.stop]


class ParityDecoder:
    """Collects blocks, in any order, until peeling gives the message. A repeated position adds nothing."""

    def __init__(self, code: ParityCode) -> None:
        self._code = code
        self._rows = _memory(code.total_blocks * code.block_size)
        self._held: set[int] = set()
        self._message = None if code.size else memoryview(b"")

    @property
    def missing(self) -> int:
        """A lower bound on how many more blocks are needed: at least 1 until the message is known, then 0."""
        return self._code.graph.missing(self._held) if self._message is None else 0

    def add(self, stream: int, start: int, blocks: Buffer) -> bool:
        """Take blocks from position `start` on, as rows or end to end. True once the message is known."""
        code, size = self._code, self._code.block_size
        given = whole_blocks(blocks, size)
        span = _span(code, start, len(given) // size)
        if self._message is not None:
            return True
        for row, position in enumerate(span):
            if position not in self._held:
                self._rows[position * size : (position + 1) * size] = given[row * size : (row + 1) * size]
                self._held.add(position)
        if len(self._held) < code.message_blocks:
            return False
        if not _compute(code, self._rows, frozenset(self._held), code.message_blocks):
            return False
        self._message = self._rows[: code.size].toreadonly()
        return True

    def message(self) -> memoryview:
        """The message, read-only."""
        if self._message is None:
            raise InputError(f"the message is not known yet: add at least {self.missing} more blocks")
        return self._message


# Stripes of one store mostly lack the same blocks, and for small ones peeling costs more than the XORs.
@functools.lru_cache(maxsize=256)
def _plan(graph: TannerGraph, held: frozenset[int], wanted: int) -> list[tuple[int, list[int]]] | None:
    steps = graph.peel(held)
    needed = set(range(wanted)) - held
    if not needed <= steps.keys():
        return None
    for position in reversed(steps):
        if position in needed:
            needed.update(steps[position])
    return [step for step in steps.items() if step[0] in needed]


def _compute(code: ParityCode, rows: memoryview, held: frozenset[int], wanted: int) -> bool:
    """Fill in the first `wanted` rows from those `held`, if peeling reaches them all."""
    plan = _plan(code.graph, held, wanted)
    size, xor = code.block_size, kernels().xor_blocks
    for position, sources in plan or ():
        xor(rows[position * size : (position + 1) * size], rows, sources)
    return plan is not None


def _memory(size: int) -> memoryview:
    if size not in _POOLED_SIZES:
        return borrow(size)
    import numpy as np

    try:
        memory = _pool.pop()
    except IndexError:
        memory = bytearray()
    if not size <= len(memory) <= 2 * size:
        memory = bytearray(size)
    lease = np.frombuffer(memory, np.uint8, size)
    weakref.finalize(lease, _pool.append, memory)
    return lease.data


def _span(code: ParityCode, start: int, count: int) -> range:
    if type(start) is type(count) is int and 0 <= start <= start + count <= code.total_blocks:
        return range(start, start + count)
    start = whole_number("the position", start, 0, code.total_blocks)
    count = whole_number("the count of blocks from that position", count, 0, code.total_blocks - start)
    return range(start, start + count)
