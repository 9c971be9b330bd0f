"""Checks of a priority code's parameters, used by the code, the analysis and the designer."""

import math
import numbers
import operator
from collections.abc import Iterable
from typing import Literal, TypeVar, get_args

from p2pfountain.errors import InputError

Kind = Literal["rlc", "slc", "plc"]
_Item = TypeVar("_Item")

MAX_BLOCKS = 4096  # elimination is cubic: this many take some seconds, and a matrix of 32 MiB
MAX_RECEIVED = 16 * MAX_BLOCKS


def whole(name: str, value: int, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or not least <= value <= most:
        raise InputError(f"{name} is {value!r}: it must be a whole number from {least:,} to {most:,}")
    return operator.index(value)


def listed(name: str, values: Iterable[_Item]) -> list[_Item]:
    try:
        return list(values)
    except TypeError:
        raise InputError(f"{name} must be a list, not {values!r}") from None


def checked_kind(kind: Kind) -> Kind:
    if kind not in get_args(Kind):
        raise InputError(f"there is no priority code {kind!r}: choose rlc, slc or plc")
    return kind


def checked_blocks(blocks: Iterable[int]) -> tuple[int, ...]:
    """The message blocks in each level."""
    counts = tuple(whole("a level's size", each, 1, 1 << 62) for each in listed("the sizes", blocks))
    if not 1 <= sum(counts) <= MAX_BLOCKS:
        raise InputError(
            f"the levels have {sum(counts):,} blocks, and a priority code takes 1 to {MAX_BLOCKS:,}: "
            "choose the block size to suit, or split the message"
        )
    return counts


def _fractions(name: str, values: Iterable[float], levels: int) -> tuple[float, ...]:
    fractions = listed(f"the {name}", values)
    if len(fractions) != levels:
        raise InputError(f"{len(fractions)} numbers in the {name}, but {levels} levels: give one for each")
    for fraction in fractions:
        if not isinstance(fraction, numbers.Real) or not 0 <= fraction <= 1:
            raise InputError(f"{fraction!r} in the {name} is not a fraction: give numbers from 0 to 1")
    return tuple(map(float, fractions))


def checked_distribution(values: Iterable[float], levels: int, kind: Kind) -> tuple[float, ...]:
    """Each level's fraction of the coded blocks."""
    fractions = _fractions("distribution", values, levels)
    total = math.fsum(fractions)
    if round(abs(total - 1), 9) > 0.011:  # room for fractions that were rounded, such as three of 0.33
        raise InputError(f"the distribution adds up to {total:.4g}: make it add up to 1")
    for level, fraction in enumerate(fractions, 1):
        if fraction < 2**-31 and (kind == "slc" or (kind == "plc" and level == levels)):
            raise InputError(f"no block would hold level {level} of {levels}: give it a fraction above 0")
    return fractions


def checked_densities(values: Iterable[float], levels: int) -> tuple[float, ...]:
    """For each level, the chance that one of its blocks is in a coded block that may hold it."""
    fractions = _fractions("densities", values, levels)
    if not all(fractions):
        raise InputError("no block would hold a level of density 0: give every level a density above 0")
    return fractions
