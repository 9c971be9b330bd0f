"""A plan: who produces how much at which level, and so which places each source block goes to.

Every producer works this out alone, and comes to the same places.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import NamedTuple

from blake3 import blake3

from p2pfountain.storage.ring import Ring, Spot, assign
from p2pfountain.storage.server.folding import Deposit, Fold
from p2pfountain.storage.server.slots import PLAN_ID_SIZE
from p2pfountain.wire.fields import pack


class Producer(NamedTuple):
    name: str
    level: int  # from 0
    size: int  # the most that it deposits in a slot


@dataclass(frozen=True)
class Plan:
    name: str
    nodes: tuple[str, ...]
    producers: tuple[Producer, ...]  # the highest level first
    block_size: int
    places: int  # the paper's M
    code: str  # "plc", "slc" or "rlc"
    distribution: tuple[float, ...]
    densities: tuple[float, ...]
    slot_seconds: float = 3600.0
    cluster_key: Path | None = None

    @cached_property
    def id(self) -> bytes:
        """From the name alone, so that slots can still be read after the plan has been edited."""
        return blake3(self.name.encode(), derive_key_context="p2pfountain 1 plan").digest(PLAN_ID_SIZE)

    def blocks(self, producer: Producer) -> int:
        return -(-producer.size // self.block_size)

    @cached_property
    def groups(self) -> list[range]:
        """Each level's places."""
        ends = [
            round(self.places * end / sum(self.distribution))
            for end in accumulate(self.distribution, initial=0.0)
        ]
        return list(map(range, ends, ends[1:]))

    def eligible(self, level: int) -> range:
        """The places that may hold a block of this level."""
        group = self.groups[level]
        return group if self.code == "slc" else range(group.start if self.code == "plc" else 0, self.places)

    @cached_property
    def ring(self) -> Ring:
        return Ring([node.encode() for node in self.nodes])

    def digest(self, slot: int, producer: str, data: bytes | memoryview) -> bytes:
        hasher = blake3(pack([self.id, slot, producer]), derive_key_context="p2pfountain 1 deposit")
        return hasher.update(data).digest()


def _sample_evenly(random: Random, groups: list[range], count: int) -> Iterator[int]:
    """`count` places, all equally likely, of which each group has its share to within one.

    A plain sample now and then leaves a block with few places of its own level. Those of lower levels cannot
    stand in until they decode too, so that one block would hold up its level.
    """
    total = sum(map(len, groups))
    owed = int(random.random() * total)
    for group in groups:
        share, owed = divmod(owed + count * len(group), total)
        yield from random.sample(group, share)


class Spread:
    """The places of one slot. `owner` says whose a point is; by default the plan's ring does."""

    def __init__(self, plan: Plan, slot: int, owner: Callable[[int], int] | None = None) -> None:
        self.plan, self.slot, self.seed = plan, slot, pack([plan.id, slot])
        self.spots: list[Spot] = []
        totals = [0] * len(plan.nodes)
        for group in plan.groups:
            self.spots += assign(owner or plan.ring.owner, self.seed, group, [0] * len(totals), totals)

    def factors(self, producer: Producer) -> dict[int, bytes]:
        """For each place that gets any of the producer's blocks, a factor for each of them."""
        plan, random = self.plan, Random(self.seed + producer.name.encode())
        eligible, blocks = plan.eligible(producer.level), plan.blocks(producer)
        count = min(len(eligible), math.ceil(plan.densities[producer.level] * len(eligible)))
        groups = [group for group in plan.groups if group and group.start in eligible]
        rows: dict[int, bytearray] = {}
        for block in range(blocks):
            for place in _sample_evenly(random, groups, count):
                rows.setdefault(place, bytearray(blocks))[block] = random.randrange(1, 256)
        return {place: bytes(rows[place]) for place in sorted(rows)}

    def folds(self, producer: Producer, data: bytes) -> dict[int, Fold]:
        """What the producer asks of each node that it sends anything to."""
        digest = self.plan.digest(self.slot, producer.name, data)
        deposit = Deposit(producer.name, digest, len(data), self.plan.blocks(producer))
        folds: dict[int, Fold] = {}
        for place, row in self.factors(producer).items():
            folds.setdefault(self.spots[place].node, Fold(deposit, {})).factors[place] = row
        return folds

    def nodes_of(self, producer: Producer) -> set[int]:
        return {self.spots[place].node for place in self.factors(producer)}
