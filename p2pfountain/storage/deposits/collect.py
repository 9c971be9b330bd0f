"""Reading one slot back: visiting nodes, in random order, until the levels that are asked for are known."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.runtime.tasks import Promise
from p2pfountain.storage.deposits.plan import Plan, Producer, SlotLayout
from p2pfountain.storage.deposits.solution import Solutions
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.pool import ConnectionPool, no_answer
from p2pfountain.storage.server.folding import Folded
from p2pfountain.wire.fields import natural, unpack

log = logging.getLogger("p2pfountain")
_MOST_AT_ONCE = 16
_PATIENCE = 0.3  # seconds without any answer, after which more nodes are called as well
_ASKED_FOR_SLOTS = 64  # nodes


class Collected(NamedTuple):
    slot: int
    recovered: dict[str, bytes]  # by producer
    silent: list[str]  # producers that deposited nothing
    missing: list[str]  # those that cannot be decoded from the nodes that answered
    levels: int  # from the highest on, with none missing
    visited: int
    blocks: int


def _read_slot(body: memoryview) -> Folded | None:
    return Folded.decode(body) if body else None


class Collect:
    """One run of `collect`. `addresses` are those of each of the plan's nodes."""

    def __init__(
        self, pool: ConnectionPool, plan: Plan, addresses: Mapping[int, list[Address]], levels: int
    ) -> None:
        self._pool, self._tasks, self._plan, self._addresses = pool, pool.tasks, plan, addresses
        self._levels = levels
        self._wanted = [producer for producer in plan.producers if producer.level < levels]
        self._order = list(addresses)
        self._tasks.random.shuffle(self._order)
        self._unanswered: set[int] = set()

    async def run(self, slot: int | None) -> Collected:
        """Collect `slot`, or the newest if it is None."""
        slot = await self._newest() if slot is None else slot
        solution = Solutions(self._plan, slot)
        answered, blocks = await self._visit(slot, solution)
        if not answered:
            raise NoProgressError(f"cannot collect: {no_answer(list(self._plan.nodes))}")
        for corrupt in solution.corrupt:
            log.warning(
                "some node gave false blocks, so the slot is solved again without one node after another"
            )
            await self._tasks.work(corrupt.retry, long=True)
        return await self._tasks.work(lambda: self._conclude(slot, solution, answered, blocks), long=True)

    async def _newest(self) -> int:
        async def ask(node: int) -> list[int] | None:
            if not (remote := await self._pool.connect_any(self._addresses[node])):
                self._unanswered.add(node)
                return None
            return await remote.ask(
                lambda body: list(map(natural, unpack(bytes(body), list))), RequestKind.SLOTS, self._plan.id
            )

        answers: list[list[int]] = []
        for first in range(0, len(self._order), _ASKED_FOR_SLOTS):
            asked = [self._tasks.start(ask(node)) for node in self._order[first : first + _ASKED_FOR_SLOTS]]
            await self._tasks.all_of(asked)
            answers += [
                slots for promise in asked if not promise.error and (slots := promise.result()) is not None
            ]
            if any(answers):
                return max(max(slots) for slots in answers if slots)
        if not answers:
            raise NoProgressError(f"cannot collect: {no_answer(list(self._plan.nodes))}")
        raise NoProgressError(
            f"cannot collect: the nodes have no slot of the plan {self._plan.name}. Deposit something first."
        )

    async def _read(self, node: int, slot: int) -> Folded | None:
        if not (remote := await self._pool.connect_any(self._addresses[node])):
            raise NoProgressError("no answer")
        try:
            return await remote.ask(_read_slot, RequestKind.SLOT, self._plan.id, slot)
        except FountainError as error:
            log.warning("%s", error)
            raise

    async def _visit(self, slot: int, solution: Solutions) -> tuple[set[int], int]:
        waiting = [node for node in self._order if node not in self._unanswered]
        width = min(max(len(waiting) // 8, 1), _MOST_AT_ONCE)
        visits: dict[Promise[Folded | None], int] = {}
        answered, blocks, more = set(), 0, width
        while waiting or visits:
            for _ in range(min(more, len(waiting))):
                visits[self._tasks.start(self._read(waiting[-1], slot))] = waiting[-1]
                waiting.pop()
            await self._tasks.any_of(visits, _PATIENCE)
            ended = [visit for visit in visits if visit.done]
            more = len(ended) or width
            for visit in ended:
                node = visits.pop(visit)
                if not visit.error:
                    answered.add(node)
                    if folded := visit.result():
                        blocks += len(folded.blocks)
                        await self._tasks.work(lambda: solution.add(folded), long=True)
            recovered = solution.recovered
            if all(producer.name in recovered for producer in self._wanted):
                break
        return answered, blocks

    def _conclude(self, slot: int, solution: Solutions, answered: set[int], blocks: int) -> Collected:
        found, seen = solution.recovered, solution.seen
        absent = [producer for producer in self._wanted if producer.name not in found]
        silent = self._silent([producer for producer in absent if producer.name not in seen], slot, answered)
        missing = [producer for producer in absent if producer not in silent]
        return Collected(
            slot,
            {producer.name: found[producer.name] for producer in self._wanted if producer.name in found},
            [producer.name for producer in silent],
            [producer.name for producer in missing],
            min((producer.level for producer in missing), default=self._levels),
            len(answered),
            blocks,
        )

    def _silent(self, unseen: list[Producer], slot: int, answered: set[int]) -> list[Producer]:
        """Those of `unseen` that would have sent to a node that answered, whichever version they ran."""
        if not unseen:
            return []
        layout = SlotLayout(self._plan, slot)
        nodes = {producer: layout.nodes_of(producer) for producer in unseen}
        silent = [producer for producer in unseen if nodes[producer] & answered]
        # Designing takes time. Any design sends a deposit to about as many nodes, so a few cannot hide one.
        unanswered = len(self._plan.nodes) - len(answered)
        if any(len(nodes[producer]) <= 2 * unanswered for producer in silent):
            for plan in self._plan.legacy_designs():
                layout = SlotLayout(plan, slot)
                silent = [producer for producer in silent if layout.nodes_of(producer) & answered]
        return silent
