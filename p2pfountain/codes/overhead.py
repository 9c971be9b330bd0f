"""How many check blocks a code needs, measured on names alone."""

import random
from collections.abc import Iterator

from p2pfountain.codes.online import OnlineCode


def blocks_needed(code: OnlineCode, stream: int) -> int:
    """The length of the shortest start of `stream` that decodes."""
    solver = code.solver()
    position = 0
    # `missing` is a lower bound, so adding that many at once never overshoots.
    while count := solver.missing:
        solver.add(stream, position, count)
        position += count
    return position


def trials(code: OnlineCode, count: int, seed: int) -> Iterator[int]:
    """The blocks needed from each of `count` random streams."""
    streams = random.Random(seed)
    return (blocks_needed(code, streams.getrandbits(64)) for _ in range(count))
