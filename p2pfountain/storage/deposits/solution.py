"""Solving one slot from the nodes' coded blocks. A deposit counts only once its digest is right.

Each deposit is a run of unknowns. One that died midway is a few more unknowns in a few equations, and so is a
second, different deposit under one producer's name.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from p2pfountain.codes.priority.decoder import Elimination
from p2pfountain.storage.deposits.plan import Plan
from p2pfountain.storage.server.folding import MAX_BLOCKS, Deposit, Folded

_MOST_UNKNOWNS = MAX_BLOCKS + MAX_BLOCKS // 2
_MOST_RETRIES = 32


class _System:
    """A linear system. `runs` has a number of blocks for each run of unknowns."""

    def __init__(self, runs: Sequence[int], block_size: int) -> None:
        self.firsts = list(accumulate(runs, initial=0))
        self.elimination = Elimination(self.firsts, [blocks * block_size for blocks in runs], block_size)


class Solution:
    """Solves one slot from the nodes that share a block size."""

    def __init__(self, plan: Plan, slot: int) -> None:
        self._plan, self._slot = plan, slot
        self._nodes: list[Folded] = []
        self._block_size = plan.block_size
        self._run_of: dict[Deposit, int] = {}
        # The plan's producers have their runs from the start, so that the system seldom has to be set up
        # again.
        self._runs = [plan.blocks(producer) for producer in plan.producers]
        self._unclaimed = {producer.name: run for run, producer in enumerate(plan.producers)}
        self._system = _System(self._runs, self._block_size)
        self._verified: dict[Deposit, bytes] = {}
        self._failed: set[Deposit] = set()
        self.seen = Counter[Deposit]()  # on how many nodes

    @property
    def recovered(self) -> dict[str, bytes]:
        """The verified data by producer. Of two deposits under one name, the one on more nodes."""
        ranked = sorted(self._verified, key=lambda deposit: (self.seen[deposit], deposit))
        return {deposit.producer: self._verified[deposit] for deposit in ranked}

    def add(self, folded: Folded) -> None:
        """Take one node's blocks."""
        stale = False
        if not self._nodes and folded.block_size != self._block_size:  # the plan has been edited since
            self._block_size, self._runs, self._unclaimed, stale = folded.block_size, [], {}, True
        new = [fold.deposit for fold in folded.folds.values() if fold.deposit not in self._run_of]
        strays = [deposit for deposit in new if self._planned_run(deposit) is None]
        unknowns = sum(self._runs) + sum(deposit.blocks for deposit in strays)
        if not folded.folds or folded.block_size != self._block_size or unknowns > _MOST_UNKNOWNS:
            return
        for deposit in new:
            if (run := self._planned_run(deposit)) is None:
                run, stale = len(self._runs), True
                self._runs.append(deposit.blocks)
            else:
                del self._unclaimed[deposit.producer]
            self._run_of[deposit] = run
        self.seen.update(fold.deposit for fold in folded.folds.values())
        self._nodes.append(folded)
        if stale:
            self._system = _System(self._runs, self._block_size)
        self._solve(self._system, self._nodes if stale else [folded], self._failed)

    def _planned_run(self, deposit: Deposit) -> int | None:
        run = self._unclaimed.get(deposit.producer)
        return run if run is not None and self._runs[run] == deposit.blocks else None

    def _solve(self, system: _System, nodes: Iterable[Folded], failed: set[Deposit]) -> None:
        for folded in nodes:
            rows = {shard: np.zeros(system.firsts[-1], np.uint8) for shard in folded.blocks}
            for deposit, factors in folded.folds.values():
                first = system.firsts[self._run_of[deposit]]
                for shard, row in factors.items():
                    rows[shard][first : first + len(row)] = np.frombuffer(row, np.uint8)
            system.elimination.take(
                (row, np.frombuffer(folded.blocks[shard], np.uint8)) for shard, row in rows.items()
            )
        known = set(system.elimination.known)
        for deposit, run in self._run_of.items():
            if run in known and deposit not in self._verified and deposit not in failed:
                data = system.elimination.level(run)[: deposit.size]
                if self._plan.digest(self._slot, deposit.producer, data) == deposit.digest:
                    self._verified[deposit] = bytes(data)
                else:
                    failed.add(deposit)

    @property
    def has_corrupt_deposit(self) -> bool:
        """Whether some deposit decoded to the wrong bytes, and has not been put right."""
        return not self._failed.issubset(self._verified)

    def retry(self) -> None:
        """Some node gave false blocks, so solve without each node, or each group of nodes, in turn."""
        groups = min(len(self._nodes), _MOST_RETRIES)
        for left_out in range(groups):
            if self.has_corrupt_deposit:
                others = (folded for at, folded in enumerate(self._nodes) if at % groups != left_out)
                self._solve(_System(self._runs, self._block_size), others, set())


class Solutions:
    """A `Solution` for each block size in a slot.

    A slot has several if the plan was edited while it filled, and each node kept the size that it saw first.
    """

    def __init__(self, plan: Plan, slot: int) -> None:
        self._plan, self._slot = plan, slot
        self._by_size: dict[int, Solution] = {}

    def add(self, folded: Folded) -> None:
        if folded.block_size not in self._by_size:
            self._by_size[folded.block_size] = Solution(self._plan, self._slot)
        self._by_size[folded.block_size].add(folded)

    @property
    def recovered(self) -> dict[str, bytes]:
        ranked = sorted(self._by_size.values(), key=lambda solution: solution.seen.total())
        return {name: data for solution in ranked for name, data in solution.recovered.items()}

    @property
    def seen(self) -> set[str]:
        return {deposit.producer for solution in self._by_size.values() for deposit in solution.seen}

    @property
    def corrupt(self) -> list[Solution]:
        return [solution for solution in self._by_size.values() if solution.has_corrupt_deposit]
