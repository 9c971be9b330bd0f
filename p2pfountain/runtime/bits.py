"""Sets of small numbers as Python integers, whose set operations run at the speed of C."""

import functools
import operator
from collections.abc import Iterable, Iterator
from random import Random

from p2pfountain.wire.fields import pack_bits


def lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def span(start: int, count: int) -> int:
    return ((1 << count) - 1) << start


def first_run(bits: int) -> tuple[int, int]:
    """Start and length of the lowest stretch of members."""
    start = lowest(bits)
    return start, lowest(~(bits >> start))


def runs(bits: int) -> Iterator[tuple[int, int]]:
    while bits:
        start, count = first_run(bits)
        yield start, count
        bits ^= span(start, count)


def members(bits: int) -> Iterator[int]:
    digits = f"{bits:b}"[::-1]
    at = digits.find("1")
    while at >= 0:
        yield at
        at = digits.find("1", at + 1)


def of(numbers: Iterable[int]) -> int:
    bits = 0
    for number in numbers:
        bits |= 1 << number
    return bits


def union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def some(bits: int, most: int, random: Random) -> int:
    """From one to `most` of the members, which lie together from a random place on."""
    if bits.bit_count() <= most:
        return bits
    start = random.randrange(lowest(bits), bits.bit_length())
    chosen = 0
    while (count := most - chosen.bit_count()) > most // 4:
        start = start + lowest(bits >> start) if bits >> start else lowest(bits)
        piece = bits & span(start, count)
        chosen, bits, start = chosen | piece, bits ^ piece, start + count
    return chosen


def pieces(bits: int, width: int) -> Iterator[tuple[int, bytes]]:
    """The set as (first member, bitmap from there), in stretches of at most `width`."""
    while bits:
        start = lowest(bits)
        piece = bits >> start & span(0, width)
        yield start, pack_bits(piece)
        bits ^= piece << start
