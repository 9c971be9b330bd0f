"""A storage scenario: the data, the cluster, and its losses. `simulate` and `cluster` both run it.

These classes trust their arguments; `scenario_file` checks what people write.
"""

from dataclasses import dataclass, field, replace
from random import Random
from typing import NamedTuple, Self

from p2pfountain.errors import InputError
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.swarm.scenario import DEFAULT_LINK


class Level(NamedTuple):
    name: str
    size: int


class Step(NamedTuple):
    """What happens before one fetch. Nodes are numbered from 0, in the order in which they were added."""

    lost: tuple[int, ...] = ()
    added: int = 0
    repair: bool = False


@dataclass(frozen=True)
class StorageScenario:
    name: str
    levels: tuple[Level, ...]  # highest first
    nodes: int
    code: str = "online"
    redundancy: float = 2.0
    link: LinkShape = DEFAULT_LINK
    trials: int = 10
    rounds: int = 0
    turnover: float = 0.2  # the fraction of the nodes that each round replaces
    repair: bool = True
    patience: float = 5.0  # a real command's --timeout; just above the time that a silent node is called for
    random_seed: int = 0
    origin: str = field(default="the scenario", compare=False)  # its file, for messages

    @property
    def sizes(self) -> list[int]:
        return [level.size for level in self.levels]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def files(self) -> list[str]:
        """A file name for each level. The levels' own names are not used, as they could be anything."""
        return [f"level-{number + 1}" for number in range(len(self.levels))]

    @property
    def replaced(self) -> int:
        """How many nodes each round replaces."""
        return round(self.turnover * self.nodes)

    def resized(self, size: int) -> Self:
        """The same with another size. Levels keep their proportions, and the last takes the remainder."""
        sizes = [own * size // self.size for own in self.sizes[:-1]]
        sizes.append(size - sum(sizes))
        levels = (Level(level.name, own) for level, own in zip(self.levels, sizes, strict=True))
        return replace(self, levels=tuple(levels))

    def steps(self, trial: int) -> list[Step]:
        """A trial's steps: no change, then each round, then the loss of one node after another."""
        random = Random(f"losses {self.random_seed} {trial}")
        living, steps = list(range(self.nodes)), [Step()]
        for done in range(self.rounds):
            lost, first = random.sample(living, self.replaced), self.nodes + done * self.replaced
            living = [node for node in living if node not in lost] + list(range(first, first + len(lost)))
            steps.append(Step(tuple(lost), len(lost), self.repair))
        return steps + [Step((node,)) for node in random.sample(living, self.nodes)]

    def refusal(self, error: InputError) -> InputError:
        """An error from `scatter`, reworded to name the scenario file's keys."""
        cause = str(error).removeprefix("scatter: ").replace("--redundancy", "storage.redundancy")
        return InputError(f"{self.origin}: storage.nodes is {self.nodes}, which is {cause}")
