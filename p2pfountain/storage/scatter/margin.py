"""How many more nodes a level can lose, whichever they are."""

import math
from collections.abc import Sequence
from itertools import combinations
from random import Random

from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.scheme import Scheme

_LOSSES_COUNTED, _LOSSES_SOLVED = 1000, 256


def margin(scheme: Scheme, holdings: Sequence[int], level: int, most: int | None = None) -> int | None:
    """How many nodes the level can lose, up to `most`, or None if it is lost already.

    `holdings` has each node's shards. Where there are too many ways to lose that many nodes, it tries losing
    the fullest, and a sample.
    """
    if not _decodes(scheme, bits.union(holdings), level):
        return None
    nodes, own = range(len(holdings)), scheme.shape.masks
    masks = {own[level], bits.union(own[: level + 1]), -1}
    orders = [sorted(nodes, key=lambda node: (holdings[node] & mask).bit_count()) for mask in sorted(masks)]

    def held_by(living: Sequence[int]) -> int:
        return bits.union(holdings[node] for node in living)

    for left in range(max(1, 0 if most is None else len(nodes) - most), len(nodes)):
        cases = {held_by(order[:left]) for order in orders}
        if any(scheme.slack(shards, level) < 0 for shards in cases):
            continue
        if math.comb(len(nodes), left) <= _LOSSES_COUNTED:
            cases.update(map(held_by, combinations(nodes, left)))
        else:
            random = Random(left)
            cases.update(held_by(random.sample(nodes, left)) for _ in range(_LOSSES_COUNTED))
            # Among the losses that were not drawn, some close call would fail.
            if scheme.sure_slack and min(scheme.slack(shards, level) for shards in cases) < scheme.sure_slack:
                continue
        tightest = sorted(cases, key=lambda shards: (scheme.slack(shards, level), shards))[:_LOSSES_SOLVED]
        if all(_decodes(scheme, shards, level) for shards in tightest):
            return len(nodes) - left
    return 0


def _decodes(scheme: Scheme, shards: int, level: int) -> bool:
    slack = scheme.slack(shards, level)
    if scheme.sure_slack is not None and slack >= scheme.sure_slack:
        return True
    return slack >= 0 and level in scheme.known(shards)
