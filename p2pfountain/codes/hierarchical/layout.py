"""The format of docs/specs/codes.md, in integers alone: which blocks make up each letter."""

import functools
import hashlib
import math
import struct
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_FORMAT = b"p2pfountain hb 1"
ONE = 1 << 32  # fractions are in units of 2**-32
_OUTER_DEGREE = 3  # as in the online code's outer code


class Letter(NamedTuple):
    """An equation about the bundle of `size` blocks that begins `low` blocks into a top bundle."""

    size: int  # first, so that letters sort from the smallest bundle up
    top: int
    low: int
    bits: int  # bit k stands for block `low + k`


def ones(bits: int) -> list[int]:
    """The places of the ones in `bits`, rising."""
    packed = np.frombuffer(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), np.uint8)
    places: list[int] = np.unpackbits(packed, bitorder="little").view(bool).nonzero()[0].tolist()
    return places


def part(blocks: int, parts: int, index: int) -> range:
    """Return run `index` of `parts` nearly equal runs. Doubling `parts` splits each, so bundles nest."""
    return range(index * blocks // parts, (index + 1) * blocks // parts)


def part_of(blocks: int, parts: int, block: int) -> int:
    """The index of the `part` that holds `block`."""
    return ((block + 1) * parts - 1) // blocks


@functools.lru_cache(maxsize=64)
def thresholds(blocks: int, epsilon: Fraction) -> tuple[int, ...]:
    """For each depth from 1, the fraction of letters at least that deep: (1 - q_i) / (1 + ε) of lemma 1.

    Depth d is the paper's level s - d, with 2**d bundles.
    """
    fractions = []
    for depth in range(1, int(1 / epsilon**2).bit_length() - 1):
        room = math.isqrt(int((epsilon**2 * blocks + 4 * depth) * 2**depth * ONE**2 / blocks))
        if room >= ONE:
            break
        fractions.append(int((ONE - room) / (1 + epsilon)))
    return tuple(fractions)


def draw(stream: int, position: int, length: int) -> bytes:
    """Return the first `length` pseudorandom bytes for the name (stream, position)."""
    return hashlib.shake_128(_FORMAT + b"L" + struct.pack("<QQ", stream, position)).digest(length)


def random_letter(stream: int, position: int, top: int, bundle: range) -> Letter:
    """The letter of this name, given its bundle."""
    full = (1 << len(bundle)) - 1
    bits = int.from_bytes(draw(stream, position, 16 + (len(bundle) + 7) // 8)[16:], "little") & full
    return Letter(len(bundle), top, bundle.start, bits or full)


def outer_checks(blocks: int, auxiliary: int) -> list[list[int]]:
    """For each block of the composite message, the outer checks that it is in."""
    degree = min(_OUTER_DEGREE, auxiliary)
    string = hashlib.shake_128(_FORMAT + b"O" + struct.pack("<QQ", blocks, auxiliary))
    words = np.frombuffer(string.digest(4 * degree * blocks), "<u4").reshape(blocks, degree)
    # One check from each of `degree` runs, so that no two cancel.
    edges = np.arange(degree + 1) * auxiliary // degree
    checks: list[list[int]] = (edges[:-1] + (words.astype(np.int64) * np.diff(edges) >> 32)).tolist()
    return checks + [[check] for check in range(auxiliary)]
