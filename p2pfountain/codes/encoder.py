"""Check blocks from a composite message."""

from __future__ import annotations

from typing import TYPE_CHECKING

from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS, Buffer
from p2pfountain.kernels.coding import Graph
from p2pfountain.kernels.memory import borrow

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


class Encoder:
    """Computes any check block from its name. It keeps no state, so threads may share it."""

    def __init__(self, graph: Graph, composite: memoryview, block_size: int) -> None:
        self.block_size, self.graph, self.composite = block_size, graph, composite

    def write(self, stream: int, start: int, count: int, out: Buffer, stride: int) -> None:
        """Write the block at position `start + i` to `out[i * stride : i * stride + block_size]`."""
        try:
            self.graph.write(self.composite, self.block_size, stream, start, count, out, stride)
        except ARGUMENT_ERRORS as error:
            raise InputError(f"cannot write check blocks: {error}") from None

    def blocks(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        """`count` check blocks from position `start` on, one in each row."""
        import numpy as np  # slow to import, and transfers do without it

        if not hasattr(count, "__index__") or not 0 <= count <= 1 << 32:
            raise InputError(f"the count is {count!r}: it must be a whole number from 0 to 2**32")
        out = np.frombuffer(borrow(count * self.block_size), np.uint8).reshape(count, self.block_size)
        self.write(stream, start, count, out, self.block_size)
        return out
