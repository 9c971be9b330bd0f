"""The online code's parameters for each number of message blocks.

They are part of the format (docs/specs/generator.md), so they are computed in integers only.
"""

import functools
from array import array
from math import isqrt
from typing import NamedTuple

ONE = 1 << 32  # probabilities are in units of 2**-32

# Elimination's cost grows faster than the message. Beyond this many blocks it only finishes the rare
# decoding that peeling has not finished with 3% to spare.
ELIMINATION_LIMIT = 1 << 16


class Parameters(NamedTuple):
    """The shape of one code. The comments give the letters of "Online codes", sections 4.5 and 5."""

    message_blocks: int  # n
    auxiliary_blocks: int  # k * delta * n
    auxiliary_degree: int  # k: the auxiliary blocks that each message block is in
    redraws: int  # how often a message block draws again, if an earlier one has the same auxiliary blocks
    max_degree: int  # F
    degree_one: int  # rho_1, out of ONE
    eliminate_from: int | None  # the blocks after which a stall starts elimination; None for peeling only


def published(blocks: int) -> Parameters:
    """The parameters of the paper's section 6: epsilon = 0.01, delta = 0.005, k = 3."""
    max_degree = 2114
    degree_one = ONE - ONE * 100 * (max_degree + 1) // (101 * max_degree)
    auxiliary = max(3, (15 * blocks + 999) // 1000) if blocks else 0
    return Parameters(blocks, auxiliary, min(3, auxiliary), 0, max_degree, degree_one, None)


def tuned(blocks: int) -> Parameters:
    """Parameters for a decoder that eliminates.

    Elimination needs no blocks of degree one to start from, and they often repeat what is known. It
    also lets more auxiliary blocks stand in for the highest degrees, which saves XORs.
    """
    if blocks <= 1:
        return Parameters(blocks, 0, 0, 0, 1, ONE, blocks)
    if blocks > ELIMINATION_LIMIT:
        return published(blocks)._replace(eliminate_from=blocks + blocks // 32)
    return Parameters(
        message_blocks=blocks,
        auxiliary_blocks=max(40 + isqrt(7 * blocks), blocks // 50),
        # A short message needs a dense graph to decode reliably, and can afford one.
        auxiliary_degree=15 if blocks < 128 else 5 if blocks < 2048 else 3,
        # Two message blocks in the same auxiliary blocks stay unknown until a check block holds just one.
        redraws=8,
        max_degree=64 if blocks <= 4096 else 256,
        degree_one=0,
        eliminate_from=blocks,
    )


@functools.lru_cache(maxsize=16)
def degree_table(max_degree: int, degree_one: int) -> bytes:
    """For each degree below the greatest, the chance of that degree or less, as native 32-bit integers."""
    thresholds = (
        degree_one + (ONE - degree_one) * (degree - 1) * max_degree // (degree * (max_degree - 1))
        for degree in range(1, max_degree)
    )
    return array("I", thresholds).tobytes()
