"""The priority codes paper's sensor field, with greedy geographic routing.

A packet for a point goes to the neighbour nearest that point, until it is on the point's owner. At a dead
end, where no neighbour is nearer, it takes the fewest hops to a node that is, and goes on greedily from
there.
"""

from random import Random
from typing import NamedTuple

import numpy as np

SIDE, ROW, JITTER, RANGE = 17.0, 32, 0.3, 1.0


class Routes(NamedTuple):
    """Each has an entry for every node that a packet may start from."""

    hops: np.ndarray
    stuck: np.ndarray  # whether it meets a dead end
    detour: np.ndarray  # those of its hops that lead out of dead ends


class Cost(NamedTuple):
    hops: tuple[float, ...]  # for one source block: the mean of all, and then of each level
    stuck: float  # the fraction of routes that meet a dead end
    detour: float  # the fraction of hops that lead out of one


def perturbed(seed):
    """Row by row. This reading of the paper's words gives its 9.5 neighbours."""
    centres = (np.indices((ROW, ROW)).reshape(2, -1).T + 0.5) * SIDE / ROW
    positions = centres + np.random.default_rng(seed).uniform(-JITTER, JITTER, centres.shape)
    return Field(positions @ [1, 1j])


def position(point):
    return complex(point >> 32, point & 0xFFFFFFFF) * SIDE / 2**32


class Field:
    """Positions are complex numbers."""

    def __init__(self, positions):
        self.positions = np.asarray(positions, complex)
        in_range = abs(self.positions[:, None] - self.positions) <= RANGE
        self._near = [row.nonzero()[0].tolist() for row in in_range]  # each node is among its own
        widest = max(map(len, self._near))
        self._padded = np.array([near + near[:1] * (widest - len(near)) for near in self._near])
        self.neighbours = in_range.sum() / len(in_range) - 1
        self._routes = {}

    def owner(self, point):
        return int(abs(self.positions - position(point)).argmin())

    def routes(self, target):
        if target not in self._routes:
            self._routes[target] = self._route(abs(self.positions - target))
        return self._routes[target]

    def _route(self, distances):
        nodes, owner = np.arange(len(distances)), distances.argmin()
        onward = self._padded[nodes, distances[self._padded].argmin(axis=1)]
        hops, detour = np.ones_like(nodes), np.zeros_like(nodes)
        hops[owner] = 0
        for node in nodes[(onward == nodes) & (nodes != owner)]:
            onward[node], hops[node] = self._escape(node, distances)
            detour[node] = hops[node]
        while (onward != owner).any():  # each round doubles the steps that are summed
            hops, detour, onward = hops + hops[onward], detour + detour[onward], onward[onward]
        return Routes(hops, detour > 0, detour)

    def _escape(self, start, distances):
        seen, edge, hops = {start}, {start}, 0
        while edge := {near for node in edge for near in self._near[node]} - seen:
            hops += 1
            if distances[best := min(edge, key=distances.__getitem__)] < distances[start]:
                return best, hops
            seen |= edge
        raise ValueError(f"node {start} is cut off from part of the field. Use another seed.")

    def cost(self, layout, homes):
        """Each producer has one block, and sends it from its node in `homes` to each of its shards."""
        tables = np.array([self.routes(position(placement.point)) for placement in layout.placements])
        levels = np.array([producer.level for producer in layout.plan.producers])
        rows = []
        for producer, home in zip(layout.plan.producers, homes, strict=True):
            shards = list(layout.factors(producer))
            rows.append([*tables[shards, :, home].sum(axis=0), len(shards)])
        hops, stuck, detour, packets = np.array(rows).T
        means = hops.mean(), *(hops[levels == level].mean() for level in np.unique(levels))
        return Cost(tuple(map(float, means)), stuck.sum() / packets.sum(), detour.sum() / hops.sum())


def homes(count, seed=None):
    """Nodes at random, or with no `seed` the first ones, so that the highest level lies along an edge."""
    return range(count) if seed is None else Random(seed).sample(range(ROW * ROW), count)
