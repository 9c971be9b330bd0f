"""The checks that every code makes of what callers pass in."""

import operator
from typing import cast

from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS, Buffer, bytes_of


def whole_number(name: str, value: int, least: int, most: int) -> int:
    if not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(f"{name} is {value!r}: it must be a whole number from {least} to {most:,}")
    return operator.index(value)


def flat_view(name: str, buffer: Buffer) -> memoryview:
    try:
        return bytes_of(buffer)
    except ARGUMENT_ERRORS:
        raise InputError(
            f"{name} must be contiguous bytes, and this {type(buffer).__name__} is not"
        ) from None


def whole_blocks(blocks: Buffer, block_size: int) -> memoryview:
    """Check that `blocks`, given as rows or end to end, are whole blocks, and return them as flat bytes."""
    try:
        view = memoryview(cast(bytes, blocks))
    except ARGUMENT_ERRORS:
        raise InputError(f"blocks must be bytes or a uint8 array, not {type(blocks).__name__}") from None
    if view.nbytes == block_size and view.strides == (1,) and view.format == "B":  # the usual case
        return view
    shape = view.shape or ()
    if view.strides == (block_size, 1) and shape[1] == block_size and view.format == "B" and shape[0]:
        return view.cast("B")  # rows, as an encoder gives them
    if view.itemsize != 1 or view.nbytes % block_size or shape[1:] not in ((), (block_size,)):
        raise InputError(
            f"{view.nbytes:,} bytes of shape {shape} are not whole blocks of {block_size} single bytes"
        )
    return bytes_of(view if view.c_contiguous else view.tobytes())
