"""What callers pass in, checked."""

import re
from fractions import Fraction
from typing import TypeAlias, cast

from p2pfountain.codes.online import _whole_number as whole_number
from p2pfountain.errors import InputError
from p2pfountain.kernels.coding import REFUSALS, Buffer, bytes_of

Ratio: TypeAlias = Fraction | str | float

__all__ = ["Ratio", "positions", "ratio", "whole_blocks", "whole_number"]


def ratio(name: str, value: Ratio, least: Fraction | int, most: Fraction | int) -> Fraction:
    """`value` exactly. A float counts as the decimal that it prints as, so 0.1 is 1/10."""
    try:
        # Fraction would work out a power of any length.
        exact = None if re.search(r"[eE][-+]?[\d_]{4}", str(value)) else Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        exact = None
    if exact is None or not least <= exact <= most:
        raise InputError(f"{name} is {str(value)!r}: it must be a fraction or decimal from {least} to {most}")
    return exact


def positions(stream: int, start: int, count: int, length: int) -> range:
    """The positions of `count` letters, in streams of `length` letters."""
    whole_number("the stream", stream, 0, (1 << 64) - 1)
    start = whole_number("the position", start, 0, length)
    count = whole_number("the count", count, 0, 1 << 32)
    if start + count > length:
        raise InputError(f"there is no position {start + count - 1:,}: this code has {length:,} letters")
    return range(start, start + count)


def whole_blocks(blocks: Buffer, block_size: int) -> memoryview:
    """`blocks`, given as rows or end to end, as flat bytes."""
    try:
        view = memoryview(cast(bytes, blocks))
    except REFUSALS:
        raise InputError(f"blocks must be bytes or a uint8 array, not {type(blocks).__name__}") from None
    shape = view.shape or ()
    if view.itemsize != 1 or view.nbytes % block_size or shape[1:] not in ((), (block_size,)):
        raise InputError(
            f"{view.nbytes:,} bytes of shape {shape} are not whole blocks of {block_size} single bytes"
        )
    return bytes_of(view if view.c_contiguous else view.tobytes())
