"""How many levels a number of random blocks decode, by the counting rules of the paper's section III-C.

The blocks received in each level are multinomial. That is the same as independent Poisson counts,
given their sum, so each rule becomes a chain of convolutions over the running sum. No term is ever
subtracted, which keeps even tiny chances accurate.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.priority.arithmetic import Sum
from p2pfountain.codes.priority.levels import (
    MAX_RECEIVED,
    Kind,
    checked_blocks,
    checked_distribution,
    checked_kind,
    listed,
    whole,
)
from p2pfountain.errors import InputError

Chances = NDArray[np.float64]

MOST_SECONDS = 60  # as `cost` estimates them, so that every machine refuses the same inputs
_RAREST = -300  # the log of the least chance of a sum that one Poisson mean serves: far from underflow


@functools.cache
def log_factorials() -> Chances:
    return np.concatenate([[0.0], np.log(np.arange(1, MAX_RECEIVED + 1)).cumsum()])


def _poisson_limit(mean: float, most: int) -> int:
    """Return a count that a Poisson variable exceeds with a chance below 1e-15, capped at `most`."""
    return min(most, int(mean + 8 * math.sqrt(mean) + 16))


def _poisson(mean: float, most: int) -> Chances:
    if not mean:
        return np.ones(1)
    counts = np.arange(_poisson_limit(mean, most) + 1)
    logs = counts * math.log(mean) - mean - log_factorials()[counts]
    return np.where(logs > 2 * _RAREST, np.exp(np.maximum(logs, 2 * _RAREST)), 0.0)


def _groups(counts: Iterable[int]) -> Iterator[list[int]]:
    """Yield the counts in falling order, in groups that can all use their largest as the Poisson mean."""
    left = sorted(set(counts) - {0}, reverse=True)
    while left:
        mean = left[0]
        group = [each for each in left if each * math.log(mean) - mean - math.lgamma(each + 1) > _RAREST]
        yield group
        left = left[len(group) :]


def _stacked(blocks: Sequence[int], fractions: Chances, most: int) -> Iterator[Chances]:
    """Yield, for each k, the chance that SLC decodes k levels or more, indexed by the blocks received."""
    enough = np.ones(1)
    for level, size in enumerate(blocks):
        own = _poisson(most * fractions[level], most)
        own[:size] = 0
        enough = np.convolve(enough, own)[: most + 1]
        yield np.convolve(enough, _poisson(most * fractions[level + 1 :].sum(), most))


def _progressive(blocks: Sequence[int], fractions: Chances, most: int) -> Iterator[Chances]:
    """Yield, for each k, the chance that PLC decodes exactly k levels (theorem 2), indexed likewise."""
    received = [_poisson(most * fraction, most) for fraction in fractions]
    for last in range(len(blocks)):
        if sum(blocks[: last + 1]) > most:
            return
        enough, needed = np.ones(1), 0
        for level in range(last, -1, -1):
            needed += blocks[level]
            enough = np.convolve(enough, received[level])[: most + 1]
            enough[:needed] = 0
        too_few, needed = np.ones(1), 0
        for level in range(last + 1, len(blocks)):
            needed += blocks[level]
            too_few = np.convolve(too_few, received[level])[: min(needed, most + 1)]
        yield np.convolve(enough, too_few)


def at_least(
    blocks: Sequence[int],
    fractions: Sequence[float],
    counts: Sequence[int],
    kind: Kind,
    total: Sum = math.fsum,
) -> Chances:
    """In row i and column k, the chance that `counts[i]` blocks decode more than k levels."""
    if kind == "rlc":
        return np.array([[count >= sum(blocks)] * len(blocks) for count in counts], float).reshape(
            -1, len(blocks)
        )
    found = {0: np.zeros(len(blocks))}
    for group in _groups(counts):
        most, table = group[0], np.zeros((len(group), len(blocks)))
        rule = _stacked if kind == "slc" else _progressive
        for level, joint in enumerate(rule(blocks, np.array(fractions) / total(fractions), most)):
            table[:, level] = [joint[count] if count < len(joint) else 0 for count in group]
        table /= _poisson(most, most)[group][:, None]
        if kind == "plc":
            table = table[:, ::-1].cumsum(axis=1)[:, ::-1]
        found.update(zip(group, table.clip(0, 1), strict=True))
    return np.array([found[count] for count in counts]).reshape(-1, len(blocks))


def cost(levels: int, counts: Iterable[int], kind: Kind) -> float:
    """Roughly the seconds that `at_least` takes."""
    seconds = 1e-4
    for most, *_ in _groups(counts if kind != "rlc" else ()):
        steps = levels * levels if kind == "plc" else levels
        seconds += (
            steps * (1e-5 + 1e-10 * most * _poisson_limit(most / levels, most)) + levels * 1e-10 * most**2
        )
    return seconds


def expected_levels(
    blocks: Sequence[int], distribution: Sequence[float], counts: Sequence[int], kind: Kind = "plc"
) -> list[float]:
    """For each of `counts`, the mean number of levels that so many random blocks of the dense code decode."""
    blocks = checked_blocks(blocks)
    fractions = checked_distribution(distribution, len(blocks), checked_kind(kind))
    counts = [whole("a count of blocks", each, 0, MAX_RECEIVED) for each in listed("the counts", counts)]
    if cost(len(blocks), counts, kind) > MOST_SECONDS:
        raise InputError(
            f"the analysis of {len(blocks):,} levels and {max(counts):,} blocks is too large to finish: "
            "merge some levels, or use fewer blocks"
        )
    return [float(row.sum()) for row in at_least(blocks, fractions, counts, kind)]
