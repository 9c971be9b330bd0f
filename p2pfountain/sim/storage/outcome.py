"""What happened in a storage run, from either runner. Levels count from 0."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from p2pfountain.sim.storage.replication import Replicas, cut_levels
from p2pfountain.sim.storage.scenario import Step, StorageScenario
from p2pfountain.storage.scatter.shape import choose_shape


class Fetch(NamedTuple):
    levels: frozenset[int]  # that came back equal to the source
    wrong: bool = False  # a file differed, or the files were not those that the fetch reported

    @classmethod
    def judge(cls, reported: Collection[int], written: Collection[int], equal: Collection[int]) -> "Fetch":
        return cls(frozenset(equal), not set(reported) == set(written) == set(equal))


class Trial:
    """One scatter, and the losses that follow it. `sent` is what the publisher's link carried."""

    def __init__(self, scenario: StorageScenario, number: int, stored_bytes: int, sent: int) -> None:
        self.number, self.stored_bytes, self.sent = number, stored_bytes, sent
        self.steps = scenario.steps(number)
        self.fetches: list[Fetch] = []  # one after each step that was played
        shards = choose_shape(scenario.code, scenario.sizes, scenario.redundancy, scenario.nodes).shards
        self.cuts = cut_levels(scenario.sizes, shards, stored_bytes, scenario.nodes)
        self.replicated = list(map(Replicas(self.cuts, scenario.nodes).after, self.steps))

    def play(self) -> Iterator[Step]:
        """The steps to run. The runner adds a fetch after each, and an empty fetch ends the trial."""
        for step in self.steps[:-1]:  # the last leaves no node to ask
            yield step
            if not self.fetches[-1].levels:
                return

    @property
    def coded(self) -> list[frozenset[int]]:
        """The levels after each step, like `replicated`."""
        found = [fetch.levels for fetch in self.fetches]
        return found + [frozenset()] * (len(self.steps) - len(found))


class Point(NamedTuple):
    """After one step, for each level, the fraction of the trials in which it was whole."""

    coded: list[float]
    replicated: list[float]

    @property
    def coded_levels(self) -> float:
        """The mean number of whole levels."""
        return math.fsum(self.coded)

    @property
    def replicated_levels(self) -> float:
        return math.fsum(self.replicated)


@dataclass
class StorageOutcome:
    scenario: StorageScenario
    virtual: bool  # from `simulate`
    trials: list[Trial] = field(default_factory=list)
    seconds: float = 0.0  # of all trials, one after another

    @property
    def fetches(self) -> list[Fetch]:
        return [fetch for trial in self.trials for fetch in trial.fetches]

    @property
    def verified(self) -> int:
        """Fetches that brought every level."""
        return self.fetches.count(Fetch(frozenset(range(len(self.scenario.levels)))))

    @property
    def empty(self) -> int:
        return self.fetches.count(Fetch(frozenset()))

    @property
    def wrong(self) -> int:
        return sum(fetch.wrong for fetch in self.fetches)

    @property
    def partial(self) -> int:
        return len(self.fetches) - self.verified - self.empty - self.wrong

    @property
    def departures(self) -> int:
        return sum(len(step.lost) for trial in self.trials for step in trial.steps[: len(trial.fetches)])

    @property
    def upload_ratio(self) -> float:
        return fmean(trial.sent for trial in self.trials) / self.scenario.size

    @property
    def stored_bytes(self) -> int:
        return round(fmean(trial.stored_bytes for trial in self.trials))

    @property
    def replicated_bytes(self) -> int:
        return round(fmean(sum(cut.copies * cut.piece_size for cut in trial.cuts) for trial in self.trials))

    @property
    def failure(self) -> str | None:
        """Why the run is void, if it is: data was missed before any node had been lost."""
        if all(len(trial.coded[0]) == len(self.scenario.levels) for trial in self.trials):
            return None
        return "a fetch missed some data before any node was lost. Use a better link, or more patience."

    @property
    def by_round(self) -> list[Point]:
        """A point for each number of rounds, from 0. Empty if there are no rounds."""
        return self._points()[: self.scenario.rounds + 1] if self.scenario.rounds else []

    @property
    def by_loss(self) -> list[Point]:
        """A point for each number of nodes lost after the rounds, from 0 to all."""
        return self._points()[self.scenario.rounds :]

    def _points(self) -> list[Point]:
        def fractions(histories: list[list[frozenset[int]]]) -> Iterator[list[float]]:
            for found in zip(*histories, strict=True):
                yield [fmean(level in own for own in found) for level in range(len(self.scenario.levels))]

        coded = fractions([trial.coded for trial in self.trials])
        return list(map(Point, coded, fractions([trial.replicated for trial in self.trials])))


Watch = Callable[[Trial], None]  # is shown the trial after each fetch


def always_survived(fractions: Sequence[float]) -> int | None:
    """How many losses a level outlived in every trial, or None if it was lost before any."""
    first_miss = next(lost for lost, fraction in enumerate(fractions) if fraction < 1)
    return first_miss - 1 if first_miss else None
