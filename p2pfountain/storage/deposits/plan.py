"""A plan: who produces how much at which level, and so which shards each source block goes to.

Every producer works this out alone, and comes to the same shards on any Python. Version 0.1.0 could come
to others, which `Plan.legacy_designs` finds again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import NamedTuple, Self, cast

from blake3 import blake3

from p2pfountain.codes.priority import Kind, design
from p2pfountain.codes.priority.arithmetic import LEGACY, PORTABLE, Arithmetic
from p2pfountain.errors import InputError
from p2pfountain.storage.ring import Placement, Ring, assign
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
    shards: int  # the paper's M
    code: str  # "plc", "slc" or "rlc"
    distribution: tuple[float, ...]
    densities: tuple[float, ...]
    slot_seconds: float = 3600.0
    cluster_key: Path | None = None
    wishes: tuple[tuple[int, int], ...] = ()  # what the distribution and densities are designed for
    sparse: bool = True
    arithmetic: Arithmetic = PORTABLE  # that they were designed with

    def designed(self) -> Self:
        """The plan with the distribution and densities that its wishes call for.

        Raises `InputError` if there are none. A plan that version 0.1.0 accepted on any Python is accepted.
        """
        try:
            return self._designed_with(PORTABLE)
        except InputError:
            for plan in self.legacy_designs():
                return plan
            raise

    def legacy_designs(self) -> Iterator[Self]:
        """The plan as version 0.1.0 designed it on Python 3.11 and on later ones, where it found a design."""
        for arithmetic in LEGACY:
            try:
                yield self._designed_with(arithmetic)
            except InputError:
                continue

    def _designed_with(self, arithmetic: Arithmetic) -> Self:
        blocks = [0] * (self.producers[-1].level + 1)
        for producer in self.producers:
            blocks[producer.level] += self.blocks(producer)
        found = design(blocks, self.wishes, cast(Kind, self.code), self.shards, arithmetic=arithmetic)
        densities = found.densities if self.sparse else (1.0,) * len(blocks)
        return replace(self, distribution=found.distribution, densities=densities, arithmetic=arithmetic)

    @cached_property
    def id(self) -> bytes:
        """The plan's id. It is of the name alone, so that slots can be read after the plan is edited."""
        return blake3(self.name.encode(), derive_key_context="p2pfountain 1 plan").digest(PLAN_ID_SIZE)

    def blocks(self, producer: Producer) -> int:
        return -(-producer.size // self.block_size)

    @cached_property
    def groups(self) -> list[range]:
        """Each level's shards."""
        total = self.arithmetic.sum(self.distribution)
        ends = [round(self.shards * end / total) for end in accumulate(self.distribution, initial=0.0)]
        return list(map(range, ends, ends[1:]))

    def eligible(self, level: int) -> range:
        """The shards that may hold a block of this level."""
        group = self.groups[level]
        return group if self.code == "slc" else range(group.start if self.code == "plc" else 0, self.shards)

    @cached_property
    def ring(self) -> Ring:
        return Ring([node.encode() for node in self.nodes])

    def digest(self, slot: int, producer: str, data: bytes | memoryview) -> bytes:
        hasher = blake3(pack([self.id, slot, producer]), derive_key_context="p2pfountain 1 deposit")
        return hasher.update(data).digest()


def _sample_evenly(random: Random, groups: list[range], count: int) -> Iterator[int]:
    """`count` shards, all equally likely, of which each group has its fraction to within one.

    A uniform sample now and then leaves a block with few shards of its own level. Those of lower levels
    cannot stand in until they decode too, so that one block would hold up its level.
    """
    total = sum(map(len, groups))
    owed = int(random.random() * total)
    for group in groups:
        taken, owed = divmod(owed + count * len(group), total)
        yield from random.sample(group, taken)


class SlotLayout:
    """Which node keeps each shard of one slot, and which shards each producer's blocks go to.

    `owner` gives the node for a point; by default the plan's ring does.
    """

    def __init__(self, plan: Plan, slot: int, owner: Callable[[int], int] | None = None) -> None:
        self.plan, self.slot, self.seed = plan, slot, pack([plan.id, slot])
        self.placements: list[Placement] = []
        totals = [0] * len(plan.nodes)
        for group in plan.groups:
            self.placements += assign(owner or plan.ring.owner, self.seed, group, [0] * len(totals), totals)

    def factors(self, producer: Producer) -> dict[int, bytes]:
        """For each shard that gets any of the producer's blocks, a factor for each of them."""
        plan, random = self.plan, Random(self.seed + producer.name.encode())
        eligible, blocks = plan.eligible(producer.level), plan.blocks(producer)
        count = min(len(eligible), math.ceil(plan.densities[producer.level] * len(eligible)))
        groups = [group for group in plan.groups if group and group.start in eligible]
        rows: dict[int, bytearray] = {}
        for block in range(blocks):
            for shard in _sample_evenly(random, groups, count):
                rows.setdefault(shard, bytearray(blocks))[block] = random.randrange(1, 256)
        return {shard: bytes(rows[shard]) for shard in sorted(rows)}

    def folds(self, producer: Producer, data: bytes) -> dict[int, Fold]:
        """The fold for each node that the producer sends anything to."""
        digest = self.plan.digest(self.slot, producer.name, data)
        deposit = Deposit(producer.name, digest, len(data), self.plan.blocks(producer))
        folds: dict[int, Fold] = {}
        for shard, row in self.factors(producer).items():
            folds.setdefault(self.placements[shard].node, Fold(deposit, {})).factors[shard] = row
        return folds

    def nodes_of(self, producer: Producer) -> set[int]:
        return {self.placements[shard].node for shard in self.factors(producer)}
