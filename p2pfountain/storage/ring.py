"""Which node keeps which coded block: points drawn from a common seed, with two choices for balance."""

import itertools
import struct
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from blake3 import blake3

_MARKS = 64  # for each node, so that the arcs that they own differ by about an eighth


class Ring:
    """A point belongs to the node with the next mark."""

    def __init__(self, names: Sequence[bytes]) -> None:
        self._marks = sorted(
            (mark, node)
            for node, name in enumerate(names)
            for mark in struct.unpack(
                f"<{_MARKS}Q", blake3(name, derive_key_context="p2pfountain 1 ring").digest(8 * _MARKS)
            )
        )

    def owner(self, point: int) -> int:
        return self._marks[bisect_left(self._marks, (point, 0)) % len(self._marks)][1]


class Spot(NamedTuple):
    node: int
    point: int  # of 64 bits


def candidates(owner: Callable[[int], int], seed: bytes, place: int, draw: int = 0) -> list[Spot]:
    """The two points of one draw for a place, with their nodes."""
    points = struct.unpack("<2Q", blake3(seed + struct.pack("<II", place, draw)).digest(16))
    return [Spot(owner(point), point) for point in points]


def assign(
    owner: Callable[[int], int], seed: bytes, places: Sequence[int], held: Iterable[int], totals: list[int]
) -> list[Spot]:
    """A spot for each of one level's places. `held` counts what each node has of that level already.

    The less loaded of two candidates wins, as in the paper. If both have their fair share, two more are
    drawn: otherwise each repair would pile more on the oldest nodes. `totals` counts all levels, and is kept
    up to date.
    """
    loads, spots = list(held), []
    fair = (sum(loads) + len(places)) // len(loads)
    limit = with_room = 0
    for place in places:
        if not with_room:
            limit = max(fair, min(loads) + 1)
            with_room = sum(load < limit for load in loads)
        for draw in itertools.count():
            spot = min(candidates(owner, seed, place, draw), key=lambda at: (loads[at.node], totals[at.node]))
            if loads[spot.node] < limit:
                break
        loads[spot.node] += 1
        totals[spot.node] += 1
        with_room -= loads[spot.node] == limit
        spots.append(spot)
    return spots
