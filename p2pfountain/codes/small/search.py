"""The search for graphs of low overhead.

The order of nodes does not matter, so a graph is a count of each of the 2**m - 1 kinds of node. Its score,
the sum of its chances of survival, is a polynomial in those counts with one term for each peelable loss.
Scores are scaled to whole numbers below 2**53, so floating point compares them exactly.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.small.graph import TannerGraph, bits, coding_nodes, peelable

_MOST_GRAPHS = 200_000_000  # a few seconds
_BEAM = 8  # graphs kept for each number of edges, each with a different score
_Counts = NDArray[np.int64]
_Scores = NDArray[np.float64]


def can_exhaust(data_blocks: int, checks: int) -> bool:
    """Whether `exhaust` ends within seconds. Five checks have too many terms, however few the graphs."""
    return checks <= 4 and math.comb(data_blocks + checks + 2**checks - 2, 2**checks - 2) <= _MOST_GRAPHS


def exhaust(data_blocks: int, checks: int) -> list[TannerGraph]:
    """Try every graph. Gives the best for each number of edges at which the overhead falls.

    The kinds are split in two halves, so that one matrix product scores every pairing of the halves.
    """
    total, kinds = data_blocks + checks, _kinds(checks)
    split = (len(kinds) + 1) // 2
    weights = _weights(total, checks)
    terms = np.zeros((1 << split, 1 << (len(kinds) - split)))
    for loss in _losses(checks):
        terms[loss % (1 << split), loss >> split] = weights[loss.bit_count()]

    found: dict[int, tuple[float, tuple[int, ...]]] = {}
    for size in range(total + 1):
        light = _compositions(size, split)
        # Renaming the checks changes nothing, so their own nodes may come in falling numbers.
        light = light[(np.diff(light[:, :checks]) <= 0).all(axis=1)]
        heavy = _compositions(total - size, len(kinds) - split)
        rights = [(edges, rows, _products(rows).T) for edges, rows in _by_edges(heavy, kinds[split:])]
        for left_edges, left in _by_edges(light, kinds[:split]):
            partial = _products(left) @ terms
            for right_edges, right, products in rights:
                edges = left_edges + right_edges
                if edges < 2 * checks:
                    continue
                floor = max((score for fewer, (score, _) in found.items() if fewer <= edges), default=0.0)
                scores = partial @ products
                while scores.flat[top := int(scores.argmax())] > floor:
                    row, column = divmod(top, len(right))
                    nodes = _nodes(np.concatenate([left[row], right[column]]), kinds)
                    if _usable(nodes, checks):
                        found[edges] = (float(scores.flat[top]), nodes)
                        break
                    scores.flat[top] = 0
    return _improving(found)


def climb(data_blocks: int, checks: int) -> list[TannerGraph]:
    """Search as `exhaust` does, but by changing one node at a time, so the results are not proved best."""
    total, kinds = data_blocks + checks, _kinds(checks)
    weights = _weights(total, checks)
    degrees = [kind.bit_count() for kind in kinds]
    # Plain groups, each with its parity, have the fewest edges. A spare check repeats the first node.
    groups = min(data_blocks, checks)
    start = [1 << (node % groups) for node in range(data_blocks)] + [1 << check for check in range(checks)]
    start[0] |= (1 << checks) - (1 << groups)
    first = tuple(start.count(kind) for kind in kinds)
    score = _moves(np.array(first), checks, weights)[0]
    beams = {sum(node.bit_count() for node in start): [(score, first)]}
    seen, tried = {first}, set()
    while fresh := [(e, counts) for e, beam in beams.items() for _, counts in beam if counts not in tried]:
        for edges, counts in fresh:
            if all(kept != counts for _, kept in beams[edges]):
                continue
            tried.add(counts)
            scores = _moves(np.array(counts), checks, weights)[1].tolist()
            for old, new in itertools.permutations(range(len(kinds)), 2):
                after = edges - degrees[old] + degrees[new]
                if not counts[old] or after > 3 * total:  # heavier graphs peel badly
                    continue
                beam, score = beams.setdefault(after, []), scores[old][new]
                if (len(beam) == _BEAM and score <= beam[-1][0]) or any(score == kept for kept, _ in beam):
                    continue
                moved = tuple(count - (kind == old) + (kind == new) for kind, count in enumerate(counts))
                if moved not in seen and _usable(_nodes(np.array(moved), kinds), checks):
                    beam[:] = sorted([*beam, (score, moved)], reverse=True)[:_BEAM]
                seen.add(moved)
    tops = {edges: beam[0] for edges, beam in beams.items() if beam}
    return _improving(
        {edges: (top, _nodes(np.array(counts), kinds)) for edges, (top, counts) in tops.items()}
    )


def _moves(counts: _Counts, checks: int, weights: list[int]) -> tuple[float, _Scores]:
    """Return the score, and a matrix with the score at [old, new] after one node changes kind.

    No term holds a count twice, so first and second derivatives give the change exactly.
    """
    size = len(counts)
    absent = sum(1 << kind for kind in range(size) if not counts[kind])
    score, slope, cross = 0.0, np.zeros(size), np.zeros(size * size)
    for lost, (masks, members) in enumerate(_terms(checks), 1):
        lacking = masks & absent
        members = members[:, lacking & (lacking - 1) == 0]  # one move brings in only one new kind
        factors, weight = counts[members].astype(np.float64), np.full(members.shape[1], float(weights[lost]))
        score += float(factors.prod(axis=0) @ weight)
        for i in range(lost):
            slope += np.bincount(members[i], math.prod([*factors[:i], *factors[i + 1 :]]) * weight, size)
            for j in range(i):
                rest = math.prod(factors[k] for k in range(lost) if k not in (i, j)) * weight
                cross += np.bincount(members[i] * size + members[j], rest, size * size)
    square = cross.reshape(size, size)
    return score, score - slope[:, None] + slope - square - square.T


def _kinds(checks: int) -> list[int]:
    return sorted(range(1, 1 << checks), key=int.bit_count)


def _losses(checks: int) -> Iterator[int]:
    return itertools.chain.from_iterable(peelable(_kinds(checks), checks))


@functools.cache
def _terms(checks: int) -> list[tuple[_Counts, _Counts]]:
    return [
        (np.array(list(losses), np.int64), np.array([bits(loss) for loss in losses], np.int64).T.copy())
        for losses in peelable(_kinds(checks), checks)
    ]


def _weights(total: int, checks: int) -> list[int]:
    ways = [math.comb(total, lost) for lost in range(checks + 1)]
    return [math.lcm(*ways) // each for each in ways]


def _compositions(total: int, parts: int) -> _Counts:
    """Return every way to write `total` as an ordered sum of `parts` counts, one in each row."""
    if not parts:
        return np.zeros((int(total == 0), 0), np.int64)
    bars = np.array(list(itertools.combinations(range(total + parts - 1), parts - 1)), np.int64)
    return np.diff(bars, prepend=-1, append=total + parts - 1) - 1


def _by_edges(rows: _Counts, kinds: list[int]) -> list[tuple[int, _Counts]]:
    edges = rows @ np.array([kind.bit_count() for kind in kinds], np.int64)
    return [(each, rows[edges == each]) for each in sorted(set(edges.tolist()))]


def _products(rows: _Counts) -> _Scores:
    """For each row, the product of every subset of its counts, at the subset's bit mask."""
    products = np.ones((1 << rows.shape[1], len(rows)))
    for place, column in enumerate(rows.T):
        np.multiply(products[: 1 << place], column, out=products[1 << place : 2 << place])
    return products.T


def _nodes(counts: _Counts, kinds: list[int]) -> tuple[int, ...]:
    return tuple(sorted(np.repeat(kinds, counts).tolist()))


def _usable(nodes: tuple[int, ...], checks: int) -> bool:
    once = twice = 0
    for node in nodes:
        twice |= once & node
        once |= node
    return twice.bit_count() == checks and coding_nodes(nodes, checks) is not None


def _improving(found: dict[int, tuple[float, tuple[int, ...]]]) -> list[TannerGraph]:
    graphs, floor = [], 0.0
    for _, (score, nodes) in sorted(found.items()):
        if score > floor:
            graphs.append(TannerGraph(nodes))
            floor = score
    return graphs
