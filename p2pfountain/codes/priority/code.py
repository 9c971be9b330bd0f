"""A priority code and its encoder. Each level is padded to whole blocks, so that it decodes by itself."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.online import MAX_BLOCK_SIZE
from p2pfountain.codes.priority.decoder import PriorityDecoder
from p2pfountain.codes.priority.generator import VERSION, Generator, checked_names
from p2pfountain.codes.priority.levels import (
    Kind,
    checked_blocks,
    checked_densities,
    checked_distribution,
    checked_kind,
    listed,
    whole,
)
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS, Buffer, bytes_of
from p2pfountain.kernels.field import field
from p2pfountain.kernels.sizes import BLOCK_SIZE


class PriorityEncoder:
    """Computes any coded block from its name. It keeps no state, so threads may share it."""

    def __init__(self, generator: Generator, rows: NDArray[np.uint8]) -> None:
        self.block_size: int = rows.shape[1]
        self._generator = generator
        self._rows = rows

    def blocks(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        """`count` coded blocks from position `start` on, one in each row."""
        stream, start, count = checked_names(stream, start, count)
        out = np.zeros((count, self.block_size), np.uint8)
        for done, factors in self._generator.batches(stream, start, count):
            field().multiply_add_rows(out[done : done + len(factors)], factors, self._rows, self.block_size)
        return out


class PriorityCode:
    """A rateless code for a message made of levels of `sizes` bytes, the most important first.

    `distribution` is each level's fraction of the coded blocks (the paper's p), by default its fraction
    of the message blocks. With `densities` the code is sparse.
    """

    version = VERSION

    def __init__(
        self,
        sizes: Sequence[int],
        block_size: int = BLOCK_SIZE,
        kind: Kind = "plc",
        distribution: Sequence[float] | None = None,
        densities: Sequence[float] | None = None,
    ) -> None:
        self.kind = checked_kind(kind)
        self.block_size = whole("the block size", block_size, 1, MAX_BLOCK_SIZE)
        self.sizes = tuple(whole("a level's size", each, 1, 1 << 62) for each in listed("the sizes", sizes))
        self.size = sum(self.sizes)
        self.level_blocks = checked_blocks(-(-size // self.block_size) for size in self.sizes)
        self.message_blocks = sum(self.level_blocks)
        levels = len(self.sizes)
        if distribution is None:
            distribution = [blocks / self.message_blocks for blocks in self.level_blocks]
        self.distribution = checked_distribution(distribution, levels, kind)
        self.densities = checked_densities([1] * levels if densities is None else densities, levels)
        self._generator = Generator(kind, self.level_blocks, self.distribution, self.densities)
        self._firsts = (0, *accumulate(self.level_blocks))

    def block_levels(self, stream: int, start: int, count: int) -> NDArray[np.intp]:
        """The level of each coded block, counted from 0."""
        return self._generator.levels(stream, start, count)

    def coefficients(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        """For each coded block a row, with its factor for each message block."""
        return self._generator.coefficients(stream, start, count)

    def encoder(self, data: Buffer) -> PriorityEncoder:
        """An encoder for a copy of `data`: the levels, end to end."""
        try:
            message = np.frombuffer(bytes_of(data), np.uint8)
        except ARGUMENT_ERRORS:
            raise InputError(
                f"the message must be contiguous bytes, and this {type(data).__name__} is not"
            ) from None
        if len(message) != self.size:
            raise InputError(f"the message has {len(message):,} bytes, but this code is for {self.size:,}")
        rows = np.zeros((self.message_blocks, self.block_size), np.uint8)
        for first, size, end in zip(self._firsts, self.sizes, accumulate(self.sizes), strict=False):
            rows[first:].reshape(-1)[:size] = message[end - size : end]
        return PriorityEncoder(self._generator, rows)

    def decoder(self) -> PriorityDecoder:
        """A decoder that keeps the useful ones of the blocks it is given."""
        return PriorityDecoder(self._generator, self._firsts, self.sizes, self.block_size)
