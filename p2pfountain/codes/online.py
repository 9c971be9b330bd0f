"""The online code: Maymounkov, "Online codes", 2002.

The message is padded to whole blocks, and auxiliary blocks are appended to make the composite message.
A check block is the XOR of a few composite blocks, chosen by its name (stream, position) alone.
"""

import functools
from typing import Self

from p2pfountain.codes.arguments import flat_view, whole_number
from p2pfountain.codes.decoder import Decoder, Solver
from p2pfountain.codes.encoder import Encoder
from p2pfountain.codes.parameters import Parameters, degree_table, published, tuned
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.coding import Graph, kernels
from p2pfountain.kernels.memory import borrow
from p2pfountain.kernels.sizes import BLOCK_SIZE, MAX_BLOCKS

MAX_BLOCK_SIZE = 1 << 30


# A share's segments mostly have one size, so a few graphs serve many codes.
@functools.lru_cache(maxsize=32)
def _graph(p: Parameters) -> Graph:
    table = degree_table(p.max_degree, p.degree_one)
    return kernels().Graph(p.message_blocks, p.auxiliary_blocks, p.auxiliary_degree, p.redraws, table)


class OnlineCode:
    """A rateless code for messages of `size` bytes, with parameters tuned for that size."""

    def __init__(self, size: int, block_size: int = BLOCK_SIZE) -> None:
        self.block_size = whole_number("the block size", block_size, 1, MAX_BLOCK_SIZE)
        self.size = whole_number("the message size", size, 0, MAX_BLOCKS * self.block_size)
        self.message_blocks = -(-self.size // self.block_size)
        self.parameters = tuned(self.message_blocks)

    @classmethod
    def paper(cls, size: int, block_size: int = BLOCK_SIZE) -> Self:
        """The code as published: the parameters of section 6, and peeling only."""
        code = cls(size, block_size)
        code.parameters = published(code.message_blocks)
        return code

    @property
    def composite_size(self) -> int:
        """The bytes in the message blocks and the auxiliary blocks."""
        return (self.message_blocks + self.parameters.auxiliary_blocks) * self.block_size

    def encoder(self, data: Buffer) -> Encoder:
        """An encoder for a copy of `data`."""
        message = flat_view("the message", data)
        if len(message) != self.size:
            raise InputError(f"the message has {len(message):,} bytes, but this code is for {self.size:,}")
        composite = borrow(self.composite_size)
        composite[: self.size] = message
        return self.encoder_in(composite)

    def encoder_in(self, buffer: Buffer, *, solved: bool = False) -> Encoder:
        """An encoder that works in `buffer`, which starts with the message and must then stay unchanged.

        The padding and the auxiliary blocks are written after the message, unless `solved` says that
        `Solver.solve` has put them there.
        """
        composite = flat_view("the buffer", buffer)
        if len(composite) < self.composite_size:
            raise InputError(
                f"the buffer has {len(composite):,} bytes, but this code needs {self.composite_size:,}"
            )
        graph = _graph(self.parameters)
        if not solved:
            if composite.readonly:
                raise InputError(
                    "the buffer is read-only: pass a writable one, or use encoder(), which copies"
                )
            padded = self.message_blocks * self.block_size
            composite[self.size : padded] = bytes(padded - self.size)
            graph.fill_auxiliary(composite, self.block_size)
        return Encoder(graph, composite, self.block_size)

    def solver(self) -> Solver:
        """A decoder that takes the names of blocks, and leaves their payloads with the caller."""
        kernel = kernels().Solver(_graph(self.parameters), self.parameters.eliminate_from)
        return Solver(kernel, self.block_size)

    def decoder(self) -> Decoder:
        """A decoder that keeps the blocks it is given."""
        return Decoder(self.solver(), self.size, self.composite_size)
