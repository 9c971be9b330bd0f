"""Sets of small numbers as Python integers, whose set operations run at the speed of C.

Each operation on a set costs time in proportion to its highest member. So nothing here that takes a whole
share's segments does one such operation for each member.
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from random import Random


def lowest(bits: int) -> int:
    """The lowest member, or -1 if there is none."""
    return (bits & -bits).bit_length() - 1


def span(start: int, count: int) -> int:
    """The set of `count` consecutive numbers from `start` on."""
    return ((1 << count) - 1) << start


def first_run(bits: int) -> tuple[int, int]:
    """Start and length of the lowest run of consecutive members."""
    start = lowest(bits)
    return start, lowest(~(bits >> start))


def runs(bits: int) -> Iterator[tuple[int, int]]:
    """Start and length of each run. For small sets, such as the positions of a stream."""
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
    """The set of these numbers."""
    bitmap = bytearray()
    for number in numbers:
        at = number >> 3
        if at >= len(bitmap):
            bitmap += bytes(at + 1 - len(bitmap))
        bitmap[at] |= 1 << (number & 7)
    return int.from_bytes(bitmap, "little")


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


def pack_bits(bits: int) -> bytes:
    """The set as a little-endian bitmap."""
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")


def pieces(bits: int, size: int) -> Iterator[tuple[int, bytes]]:
    """The set as pairs of a first member and a bitmap from there on, of at most `size` bytes."""
    if not bits:
        return
    offset = lowest(bits)
    bitmap = pack_bits(bits >> offset)
    for at in range(0, len(bitmap), size):
        if piece := int.from_bytes(bitmap[at : at + size], "little"):
            yield offset + 8 * at + lowest(piece), pack_bits(piece >> lowest(piece))
