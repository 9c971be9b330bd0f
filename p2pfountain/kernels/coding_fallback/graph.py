"""The fallback for _graph.c: the generator of docs/specs/generator.md, and encoding."""

import operator
from bisect import bisect_right
from collections.abc import Iterator

from p2pfountain.kernels.buffers import Buffer, bytes_of
from p2pfountain.kernels.coding_fallback.blocks import as_blocks, xor_of
from p2pfountain.kernels.sizes import MAX_AUXILIARY_DEGREE, MAX_BLOCKS, MAX_DEGREE, MAX_REDRAWS

GAMMA = 0x9E3779B97F4A7C15
MASK = (1 << 64) - 1


def _mix(x: int) -> int:
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & MASK
    return x ^ x >> 31


def _draws(state: int) -> Iterator[int]:
    while True:
        state = (state + GAMMA) & MASK
        yield _mix(state) >> 32


def _draw_set(draws: Iterator[int], bound: int, count: int) -> frozenset[int]:
    chosen: set[int] = set()
    while len(chosen) < count:
        chosen.add(next(draws) * bound >> 32)
    return frozenset(chosen)


def seeds(stream: int, start: int, count: int) -> Iterator[int]:
    """The seed of each block in a run. The run is checked at once, not when the first seed is taken."""
    stream, start, count = map(operator.index, (stream, start, count))
    if not 0 <= stream <= MASK:
        raise ValueError("a stream must be from 0 to 2**64 - 1")
    if not (0 <= start < 1 << 32 and 0 <= count <= (1 << 32) - start):
        raise ValueError(f"{count} blocks from position {start} do not fit positions 0 to 2**32 - 1")
    key = _mix((stream + GAMMA) & MASK)
    return (_mix((key + position) & MASK) for position in range(start, start + count))


class Graph:
    def __init__(
        self,
        message_blocks: int,
        auxiliary_blocks: int,
        auxiliary_degree: int,
        redraws: int,
        thresholds: Buffer,
    ) -> None:
        self._thresholds = bytes_of(thresholds).cast("I").tolist()
        if not (
            0 <= message_blocks <= MAX_BLOCKS
            and 0 <= auxiliary_degree <= auxiliary_blocks <= MAX_BLOCKS
            and auxiliary_degree <= MAX_AUXILIARY_DEGREE
            and 0 <= redraws <= MAX_REDRAWS
            and len(self._thresholds) < MAX_DEGREE
        ):
            raise ValueError("the graph's parameters are out of range")
        self.message_blocks = message_blocks
        self.composite_blocks = message_blocks + auxiliary_blocks
        self.members: list[list[int]] = [[] for _ in range(auxiliary_blocks)]
        draws = _draws(message_blocks)
        taken: set[frozenset[int]] = set()
        for block in range(message_blocks):
            for _ in range(1 + redraws):
                chosen = _draw_set(draws, auxiliary_blocks, auxiliary_degree)
                if chosen not in taken:
                    break
            taken.add(chosen)
            for auxiliary in chosen:
                self.members[auxiliary].append(block)

    def neighbours_of_seed(self, seed: int) -> list[int]:
        if not self.composite_blocks:
            return []
        draws = _draws(seed)
        degree = 1 + bisect_right(self._thresholds, next(draws))
        return [next(draws) * self.composite_blocks >> 32 for _ in range(degree)]

    def neighbours(self, stream: int, position: int, /) -> list[int]:
        return self.neighbours_of_seed(next(seeds(stream, position, 1)))

    def fill_auxiliary(self, composite: Buffer, block_size: int, /) -> None:
        blocks = as_blocks("the buffer", composite, self.composite_blocks, block_size, writable=True)
        for auxiliary, members in enumerate(self.members, self.message_blocks):
            blocks[auxiliary] = xor_of(blocks, members)

    def write(
        self,
        composite: Buffer,
        block_size: int,
        stream: int,
        start: int,
        count: int,
        out: Buffer,
        stride: int,
        /,
    ) -> None:
        run = seeds(stream, start, count)
        blocks = as_blocks("the buffer", composite, self.composite_blocks, block_size)
        targets = as_blocks("out", out, count, block_size, stride, writable=True)
        for index, seed in enumerate(run):
            targets[index] = xor_of(blocks, self.neighbours_of_seed(seed))
