"""Designs a priority distribution (the paper's section III-D) and densities (section IV).

A wish (M, k) is a decoding constraint: M random blocks must decode k levels on average.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from p2pfountain.codes.priority.analysis import MOST_SECONDS, at_least, cost, log_factorials
from p2pfountain.codes.priority.arithmetic import PORTABLE, Arithmetic, Sum
from p2pfountain.codes.priority.levels import (
    MAX_RECEIVED,
    Kind,
    checked_blocks,
    checked_distribution,
    checked_kind,
    listed,
    whole,
)
from p2pfountain.codes.priority.search import Point, minimise
from p2pfountain.errors import InputError

Wishes = Sequence[tuple[int, int]]

# One tolerance for three things: the chance of not decoding everything from twice the message, the chance
# that the sparse form leaves out a block of a level, and how far a mean may fall short of a wish. The
# paper's own distributions fall slightly short too.
SLACK = 0.01
_FREE_LEVELS = 8  # beyond this many, the levels between two wishes grow and shrink together
_POLISH_SECONDS = 2  # a search that costs less goes on to widen the margin of a design that is met


class Design(NamedTuple):
    distribution: tuple[float, ...]
    densities: tuple[float, ...]
    wishes: tuple[tuple[int, int], ...]
    expected: tuple[float, ...]  # the mean levels decoded, for each wish
    complete: float  # the chance that twice the message's blocks decode all of it
    met: bool


def design(
    blocks: Sequence[int],
    wishes: Wishes,
    kind: Kind = "plc",
    stored: int | None = None,
    distribution: Sequence[float] | None = None,
    *,
    arithmetic: Arithmetic = PORTABLE,
) -> Design:
    """A code for levels of `blocks` blocks, where for each wish (M, k), M blocks decode k levels on average.

    `stored` coded blocks are kept. A `distribution` that is given is evaluated, and none is searched for.
    Another `arithmetic` serves only to find what an earlier version designed.
    """
    blocks, kind = checked_blocks(blocks), checked_kind(kind)
    wishes = tuple(_checked_wish(wish, len(blocks)) for wish in listed("the wishes", wishes))
    counts = [*(count for count, _ in wishes), 2 * sum(blocks)]
    least = max([sum(blocks), *counts[:-1]])
    stored = max(counts) if stored is None else whole("the number stored", stored, least, MAX_RECEIVED)
    deadlines = [
        min([stored, counts[-1], *(count for count, levels in wishes if levels > level)])
        for level in range(len(blocks))
    ]
    seconds = cost(len(blocks), counts, kind)
    if distribution is None:
        groups = _search_groups(len(blocks), wishes)
        _check_size(blocks, wishes, seconds * 20 * (groups[-1] + 2))
        for wish in wishes:
            _check_possible(blocks, wish, kind)
        fractions = _search(blocks, wishes, kind, deadlines, groups, seconds, arithmetic)
    else:
        fractions = checked_distribution(distribution, len(blocks), kind)
        _check_size(blocks, wishes, seconds * 4)
    expected, complete, shortfalls = _evaluate(blocks, wishes, kind, fractions, arithmetic.sum)
    met = max(shortfalls) <= SLACK
    if not met and distribution is None:
        means = (f"{count}:{mean:.3f}" for count, mean in zip(counts, expected, strict=False))
        ending = f"everything from {counts[-1]:,} blocks with probability {complete:.3f}, not {1 - SLACK}"
        if complete >= 1 - SLACK:
            ending = f"everything from {counts[-1]:,} blocks"
        raise InputError(
            f"no distribution was found that meets every wish. The closest decodes "
            f"{' and '.join([*means, ending])}. {_advice(kind, bool(wishes))}"
        )
    densities = _densities(blocks, fractions, kind, deadlines, stored, arithmetic.sum)
    return Design(fractions, densities, wishes, expected, complete, met)


def _advice(kind: Kind, wished: bool = True) -> str:
    if not wished:
        return "Use more and smaller blocks, or plc"
    return "Allow more blocks" + (", or drop a wish" if kind == "plc" else ", or use plc")


def _checked_wish(wish: tuple[int, int], levels: int) -> tuple[int, int]:
    pair = listed("a wish", wish)
    if len(pair) != 2:
        raise InputError(f"cannot read the wish {wish!r}: give a number of blocks and a number of levels")
    return (
        whole("a wish's number of blocks", pair[0], 1, MAX_RECEIVED),
        whole("a wish's number of levels", pair[1], 1, levels),
    )


def _check_size(blocks: Sequence[int], wishes: Wishes, seconds: float) -> None:
    if seconds > MOST_SECONDS:
        most = max([2 * sum(blocks), *(count for count, _ in wishes)])
        raise InputError(
            f"a design for {len(blocks):,} levels and up to {most:,} coded blocks is too large to finish: "
            "merge some levels, or use fewer blocks or wishes"
        )


def _evaluate(
    blocks: Sequence[int], wishes: Wishes, kind: Kind, fractions: Sequence[float], total: Sum
) -> tuple[tuple[float, ...], float, list[float]]:
    table = at_least(blocks, fractions, [*(count for count, _ in wishes), 2 * sum(blocks)], kind, total)
    expected, complete = tuple(float(row.sum()) for row in table[:-1]), float(table[-1, -1])
    shortfalls = [levels - mean for (_, levels), mean in zip(wishes, expected, strict=True)]
    return expected, complete, [*shortfalls, 1 - complete]


def _tail(count: int, fraction: float, needed: int) -> float:
    """Return the binomial chance of `needed` or more hits in `count` draws, for 0 < `fraction` < 1."""
    hits, logs = np.arange(needed, count + 1), log_factorials()
    ways = logs[count] - logs[hits] - logs[count - hits]
    return float(np.exp(ways + hits * math.log(fraction) + (count - hits) * math.log1p(-fraction)).sum())


def _check_possible(blocks: Sequence[int], wish: tuple[int, int], kind: Kind) -> None:
    """Refuse a wish that a bound rules out for every distribution.

    To decode in the end, the levels after k need a certain fraction. That caps the fraction of the first k,
    and so the chance that they get as many blocks as they have.
    """
    (count, levels), total = wish, sum(blocks)
    chances = []
    for needed in list(accumulate(blocks))[:-1]:
        low, high = 1e-12, 1.0
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (
                (low, middle) if _tail(2 * total, middle, total - needed) >= 1 - SLACK else (middle, high)
            )
        chances.append(0.0 if kind == "rlc" else _tail(count, 1 - low, needed))
    chances.append(float(count >= total))
    bound = math.fsum(min(1.0, chance) for chance in accumulate(reversed(chances)))
    if bound < levels - SLACK:
        raise InputError(
            f"no distribution exists for the wish {count}:{levels}. If {2 * total:,} blocks are to decode "
            f"everything, the mean from {count:,} is at most {bound:.3f} levels. {_advice(kind)}"
        )


def _search_groups(levels: int, wishes: Wishes) -> list[int]:
    """For each level, which of the search's variables scales its fraction."""
    ends = set(range(1, levels)) if levels <= _FREE_LEVELS else {end for _, end in wishes}
    return list(accumulate(int(level in ends) for level in range(levels)))


def _search(
    blocks: Sequence[int],
    wishes: Wishes,
    kind: Kind,
    deadlines: list[int],
    groups: list[int],
    seconds: float,
    arithmetic: Arithmetic,
) -> tuple[float, ...]:
    """The distribution whose worst shortfall is least, as far as a local search can tell."""
    sizes = np.array(blocks, float)
    # The start gives each level its blocks by its deadline, and 2.4 standard deviations more.
    wanted = (sizes + 2.4 * np.sqrt(sizes)) / deadlines
    same = np.equal.outer(groups, groups)
    lasts = np.append(np.diff(groups), 1).astype(bool)

    def shares_at(point: Point) -> tuple[float, ...]:
        weights = np.exp(point.clip(-12, 12))
        fractions = wanted * np.append(weights[:-1], 1)[groups]
        if kind == "plc":  # the blocks of a group's last level serve all of the group
            moved = min(1.0, abs(point[-1]))
            fractions = (1 - moved) * fractions + moved * lasts * (same @ fractions)
        # Four places, so that the figures in a table are the design itself.
        units = 1 + fractions / fractions.sum() * (10_000 - len(fractions))
        return tuple((np.diff(units.cumsum().round(), prepend=0) / 10_000).tolist())

    def shortfall(point: Point) -> float:
        worst = max(_evaluate(blocks, wishes, kind, shares_at(point), arithmetic.sum)[2])
        return worst if arithmetic.places is None else round(worst, arithmetic.places)

    start = np.zeros(groups[-1] + 1)
    calls = min(200 * len(start), int(MOST_SECONDS / seconds))
    best = minimise(shortfall, start, calls, SLACK)
    if (calls := min(calls, int(_POLISH_SECONDS / seconds))) > 10 * len(start):
        best = minimise(shortfall, best, calls, SLACK / 100)
    return shares_at(best)


def _densities(
    blocks: Sequence[int],
    fractions: Sequence[float],
    kind: Kind,
    deadlines: list[int],
    stored: int,
    total: Sum,
) -> tuple[float, ...]:
    """Return each level's density in the sparse form, by the paper's equations 12 and 13."""
    densities = []
    for level, (size, deadline) in enumerate(zip(blocks, deadlines, strict=True)):
        per_block = 1 - (1 - (1 - SLACK) ** (1 / size)) ** (1 / deadline)
        holders = {"rlc": fractions, "slc": fractions[level : level + 1], "plc": fractions[level:]}[kind]
        eligible = total(holders) / total(fractions)
        densities.append(min(1.0, per_block * stored / (deadline * eligible)))
    return tuple(densities)
