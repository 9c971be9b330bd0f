"""Assigning shards to nodes by consistent hashing, with the better of two choices for balance."""

import itertools
import struct
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from blake3 import blake3

_VIRTUAL_NODES = 64  # for each node, so that the arcs that they own differ by about an eighth


class Ring:
    """A consistent-hash ring. A point belongs to the node that has the next virtual node."""

    def __init__(self, names: Sequence[bytes]) -> None:
        self._virtual_nodes = sorted(
            (point, node)
            for node, name in enumerate(names)
            for point in struct.unpack(
                f"<{_VIRTUAL_NODES}Q",
                blake3(name, derive_key_context="p2pfountain 1 ring").digest(8 * _VIRTUAL_NODES),
            )
        )

    def owner(self, point: int) -> int:
        return self._virtual_nodes[bisect_left(self._virtual_nodes, (point, 0)) % len(self._virtual_nodes)][1]


class Placement(NamedTuple):
    """The node that keeps a shard, and the point on the ring that chose it."""

    node: int
    point: int  # of 64 bits


def candidates(owner: Callable[[int], int], seed: bytes, shard: int, draw: int = 0) -> list[Placement]:
    """The two points of one draw for a shard, with their nodes."""
    points = struct.unpack("<2Q", blake3(seed + struct.pack("<II", shard, draw)).digest(16))
    return [Placement(owner(point), point) for point in points]


def assign(
    owner: Callable[[int], int], seed: bytes, shards: Sequence[int], held: Iterable[int], totals: list[int]
) -> list[Placement]:
    """A placement for each of one level's shards. `held` counts what each node has of that level already.

    The less loaded of two candidates wins, as in the paper. If both have their fair number, two more are
    drawn: otherwise each repair would pile more on the oldest nodes. `totals` counts all levels, and is kept
    up to date.
    """
    loads, placements = list(held), []
    fair = (sum(loads) + len(shards)) // len(loads)
    limit = with_room = 0
    for shard in shards:
        if not with_room:
            limit = max(fair, min(loads) + 1)
            with_room = sum(load < limit for load in loads)
        for draw in itertools.count():
            placement = min(
                candidates(owner, seed, shard, draw), key=lambda at: (loads[at.node], totals[at.node])
            )
            if loads[placement.node] < limit:
                break
        loads[placement.node] += 1
        totals[placement.node] += 1
        with_room -= loads[placement.node] == limit
        placements.append(placement)
    return placements
