"""How many check blocks a code needs, measured on names alone."""

import random
import statistics
from typing import NamedTuple, Protocol


class _Solver(Protocol):
    @property
    def missing(self) -> int: ...

    def add(self, stream: int, start: int, count: int) -> bool: ...


class Rateless(Protocol):
    """Any code with endless streams."""

    def solver(self) -> _Solver: ...


class Needed(NamedTuple):
    """The check blocks needed, over many trials."""

    mean: float
    min: int
    median: float
    p99: int  # enough for 99% of the trials
    max: int


def blocks_needed(code: Rateless, stream: int) -> int:
    """Return how many blocks, from the start of `stream`, it takes to decode."""
    solver = code.solver()
    position = 0
    # `missing` is a lower bound, so adding that many at once never overshoots.
    while count := solver.missing:
        solver.add(stream, position, count)
        position += count
    return position


def measure(code: Rateless, trials: int, seed: int) -> Needed:
    """Decode `trials` random streams (at least one), and return statistics of the blocks needed."""
    streams = random.Random(seed)
    needed = sorted(blocks_needed(code, streams.getrandbits(64)) for _ in range(trials))
    p99 = needed[(99 * trials - 1) // 100]
    return Needed(statistics.fmean(needed), needed[0], statistics.median(needed), p99, needed[-1])
