"""Checks of the arguments that the hierarchical codes take."""

import re
from fractions import Fraction
from typing import TypeAlias

from p2pfountain.codes.arguments import whole_number
from p2pfountain.errors import InputError

Ratio: TypeAlias = Fraction | str | float


def ratio(name: str, value: Ratio, least: Fraction | int, most: Fraction | int) -> Fraction:
    """Convert `value` to a fraction in the given range. A float counts as it prints, so 0.1 is 1/10."""
    try:
        # Fraction would work out a power of any length.
        exact = None if re.search(r"[eE][-+]?[\d_]{4}", str(value)) else Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        exact = None
    if exact is None or not least <= exact <= most:
        raise InputError(f"{name} is {str(value)!r}: it must be a fraction or decimal from {least} to {most}")
    return exact


def positions(stream: int, start: int, count: int, length: int) -> range:
    """Check a run of `count` letters against a stream of `length`, and return its positions."""
    whole_number("the stream", stream, 0, (1 << 64) - 1)
    start = whole_number("the position", start, 0, length)
    count = whole_number("the count", count, 0, 1 << 32)
    if start + count > length:
        raise InputError(f"there is no position {start + count - 1:,}: this code has {length:,} letters")
    return range(start, start + count)
