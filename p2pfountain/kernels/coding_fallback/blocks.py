"""Buffers seen as rows of blocks, and their XOR."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from p2pfountain.kernels.buffers import Buffer, bytes_of

Blocks = NDArray[np.uint8]


def as_blocks(
    name: str,
    buffer: Buffer,
    count: int,
    block_size: int,
    stride: int | None = None,
    *,
    writable: bool = False,
) -> Blocks:
    """A view of `buffer` with one row for each of its first `count` blocks."""
    view = bytes_of(buffer)
    stride = block_size if stride is None else stride
    if writable and view.readonly:
        raise TypeError(f"{name} is read-only")
    if not 1 <= block_size <= stride:
        raise ValueError(f"blocks of {block_size} bytes cannot lie {stride} bytes apart")
    if not count:
        return np.empty((0, block_size), np.uint8)
    if len(view) < (count - 1) * stride + block_size:
        raise ValueError(f"{name} has {len(view)} bytes, too few for {count} blocks of {block_size}")
    return np.ndarray((count, block_size), np.uint8, view, strides=(stride, 1))


def xor_of(blocks: Blocks, indices: Sequence[int]) -> Blocks:
    """The XOR of the rows at `indices`: zeros if there are none."""
    total: Blocks = np.bitwise_xor.reduce(blocks.take(indices, axis=0), axis=0)
    return total


def xor_kernels() -> list[str]:
    return ["numpy"]


def xor_blocks(out: Buffer, blocks: Buffer, indices: Sequence[int], kernel: str | None = None, /) -> None:
    if kernel not in (None, *xor_kernels()):
        raise ValueError(f"this processor has no XOR kernel named {kernel}")
    size = len(bytes_of(out))
    target = as_blocks("out", out, 1, size, writable=True)
    sources = as_blocks("blocks", blocks, len(bytes_of(blocks)) // size, size)
    for index in indices:
        if not 0 <= index < len(sources):
            raise ValueError(f"there is no block {index}")
    target[0] = xor_of(sources, indices)
