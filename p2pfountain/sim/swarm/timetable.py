"""When each peer of a scenario comes and goes. The seed alone decides, so both runners follow one plan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import TypeVar

from p2pfountain.sim.swarm.scenario import Group, Rejoin, Scenario

_SHORTEST = 0.001  # so that a run of tiny draws still moves the clock
_MOST_NAMED = 16
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Member:
    name: str
    group: Group
    arrival: float
    seed: int

    def sessions(self) -> Iterator[tuple[float, float]]:
        """Each time of joining, with the time of leaving. There may be no end to them."""
        group, random, join = self.group, Random(self.seed), self.arrival
        while True:
            leave = join + max(group.lifetime.draw(random), _SHORTEST) if group.lifetime else math.inf
            yield join, leave
            if leave == math.inf or group.rejoin is Rejoin.NEVER:
                return
            join = leave + max(group.downtime.draw(random), _SHORTEST)

    def told_of(self, seeders: list[T]) -> list[T]:
        """The seeders that this fetcher is given as its sources."""
        return Random(self.seed).sample(seeders, min(len(seeders), _MOST_NAMED))


def members(scenario: Scenario) -> list[Member]:
    found = []
    for group in scenario.groups:
        # A generator for each group, so that changing one group leaves the others' plans alone.
        random, arrival = Random(f"{scenario.random_seed} {group.name}"), group.start
        for number in range(1, group.count + 1):
            if group.arrival_rate:
                arrival += random.expovariate(group.arrival_rate)
            else:
                arrival = group.start + random.random() * group.spread
            name = f"{group.name} {number}" if group.count > 1 else group.name
            found.append(Member(name, group, arrival, random.getrandbits(64)))
    return found


def separated(scenario: Scenario, now: float, one: str, other: str) -> bool:
    """Whether a partition lies between the groups of these names."""
    return any(
        part.start <= now < part.end and (one in part.groups) != (other in part.groups)
        for part in scenario.partitions
    )
