"""What a swarm is asked to go through. `simulate` and `cluster` run the same description.

These classes trust their arguments; `scenario_file` checks what people write. Times are in seconds.
"""

import enum
import math
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from p2pfountain.sim.network.pipe import LinkShape

DEFAULT_LINK = LinkShape(up=12_500_000, down=12_500_000, rtt=0.04)


class Role(enum.StrEnum):
    SEEDER = "seeder"
    FETCHER = "fetcher"


class Rejoin(enum.StrEnum):
    WITH_WORK = "with-work"
    WITHOUT_WORK = "without-work"
    NEVER = "never"


class Lie(enum.StrEnum):
    ALWAYS = "always"  # every block that it sends is false
    RARELY = "rarely"  # one in a thousand is
    HOLDINGS = "holdings"  # it claims every segment, and sends nothing


@dataclass(frozen=True)
class Weibull:
    """With a shape of 1 this is the exponential distribution. Below 1, most are short and a few very long."""

    mean: float
    shape: float = 1.0

    def draw(self, random: Random) -> float:
        return random.weibullvariate(self.mean / math.gamma(1 + 1 / self.shape), self.shape)


@dataclass(frozen=True)
class Trace:
    """Measured lengths, drawn at random. One alone is a fixed length."""

    lengths: tuple[float, ...]

    def draw(self, random: Random) -> float:
        return random.choice(self.lengths)


Lengths = Weibull | Trace


@dataclass(frozen=True)
class Group:
    name: str
    role: Role
    count: int = 1
    link: LinkShape = DEFAULT_LINK
    start: float = 0.0
    spread: float = 0.0  # a flash crowd arrives at random within this long after `start`
    arrival_rate: float | None = None  # peers a second; Poisson arrivals instead of a flash crowd
    lifetime: Lengths | None = None  # of each session; None: it stays
    downtime: Lengths = Weibull(1.0)
    rejoin: Rejoin = Rejoin.WITH_WORK
    leaves_when_done: bool = False  # otherwise a fetcher serves until its session ends
    lie: Lie | None = None


@dataclass(frozen=True)
class Partition:
    """From `start` to `end`, no packet passes between these groups and the others."""

    groups: frozenset[str]
    start: float
    end: float = math.inf


@dataclass(frozen=True)
class Scenario:
    name: str
    size: int
    groups: tuple[Group, ...]
    file: Path | None = field(default=None, repr=False)  # None: `size` random bytes
    partitions: tuple[Partition, ...] = ()
    # All seeders go for good once their links have carried this many times `size`, headers included.
    seeders_leave_after: float | None = None
    patience: float = 20.0  # give up after this long with no fetcher further than it has ever been
    time_limit: float = 3600.0
    random_seed: int = 0
    payloads: bool | None = None  # `simulate` only; None: if they fit in memory
