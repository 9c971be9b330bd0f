"""Plays a scenario with the product's own hosts, on the virtual network."""

import math
from collections.abc import Callable

from p2pfountain.errors import InputError, NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.sim.network.world import Machine, World
from p2pfountain.sim.swarm.liars import make_liar
from p2pfountain.sim.swarm.outcome import Outcome, Record, Verdict
from p2pfountain.sim.swarm.payloads import Copy, Original
from p2pfountain.sim.swarm.referee import Referee
from p2pfountain.sim.swarm.scenario import Rejoin, Role, Scenario
from p2pfountain.sim.swarm.timetable import separated
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.share import LINGER
from p2pfountain.units import format_size

_SAMPLING = 0.1  # as often as a real fetch reports
_PEER_MEMORY = 300 << 20  # the most that one peer needs, however large the share
_EASY_MEMORY, _MOST_MEMORY = 2 << 30, 12 << 30
_MOST_THIN_SIZE = 128 << 30


def simulate(scenario: Scenario, watch: Callable[[float, Outcome], None] | None = None) -> Outcome:
    """`watch` is shown the virtual time and the outcome so far, now and then."""
    return Simulation(scenario, watch).run()


def _carries_payloads(scenario: Scenario) -> bool:
    size = scenario.size
    memory = size + min(size, _PEER_MEMORY) * sum(group.count for group in scenario.groups)
    if size > _MOST_THIN_SIZE:
        raise InputError(f"cannot simulate {format_size(size)}: the limit is {format_size(_MOST_THIN_SIZE)}.")
    if scenario.payloads and memory > _MOST_MEMORY:
        raise InputError(
            f"cannot simulate this with payloads: they could need {format_size(memory)} of memory. "
            "Leave payloads out, or use fewer peers or a smaller size."
        )
    return memory <= _EASY_MEMORY if scenario.payloads is None else scenario.payloads


class Simulation:
    def __init__(self, scenario: Scenario, watch: Callable[[float, Outcome], None] | None = None) -> None:
        payloads = _carries_payloads(scenario)
        self.scenario, self._watch = scenario, watch
        self.world = World(scenario.random_seed)
        self.original = Original(scenario, payloads)
        self.referee = Referee(scenario, virtual=True, payloads=payloads)
        # Addresses kept for benchmarking (RFC 2544), which stand for distant peers to the swarm's rules.
        self.actors = [
            Actor(self, record, (f"198.18.{number // 256}.{number % 256}", 7000))
            for number, record in enumerate(self.referee.outcome.peers, 1)
        ]
        self.at_address = {actor.address: actor for actor in self.actors}
        self.seeders = [actor for actor in self.actors if actor.group.role is Role.SEEDER]
        if scenario.partitions:
            self.world.blocked = self._blocked

    def _blocked(self, source: Address, destination: Address) -> bool:
        one, other = self.at_address[source].group.name, self.at_address[destination].group.name
        return separated(self.scenario, self.world.now, one, other)

    def run(self) -> Outcome:
        for actor in self.actors:
            actor.plan()
        self.world.at(0.0, self._sample)
        if self.scenario.seeders_leave_after is not None:
            self.world.at(0.0, self._mind_seeders)
        self.world.run(math.inf)
        for actor in self.actors:
            actor.tally()
        return self.referee.outcome

    def _spent(self) -> bool:
        return self.referee.seeders_spent(self.world.now, sum(seeder.carried for seeder in self.seeders))

    def _sample(self) -> None:
        now = self.world.now
        self._spent()
        for actor in self.actors:
            actor.sample()
        if self._watch:
            self._watch(now, self.referee.outcome)
        if self.referee.is_over(now):
            self.world.stop()
        self.world.at(now + _SAMPLING, self._sample)

    def _mind_seeders(self) -> None:
        if self._spent():
            for seeder in self.seeders:
                seeder.retire()
            return
        rate = sum(seeder.group.link.up for seeder in self.seeders)
        wait = self.scenario.size / 500 / rate if rate else _SAMPLING
        self.world.at(self.world.now + min(max(wait, 0.001), _SAMPLING), self._mind_seeders)


class Actor:
    """One member of the scenario, through all its sessions."""

    def __init__(self, simulation: Simulation, record: Record, address: Address) -> None:
        self._simulation, self._world, self._referee = simulation, simulation.world, simulation.referee
        self.record, self.address, self.group = record, address, record.member.group
        self._sessions = record.member.sessions()
        self._copy = Copy(simulation.original)
        self.machine: Machine | None = None
        self._fetch: Fetch | None = None
        self._carried = 0
        self._retired = False

    @property
    def carried(self) -> int:
        return self._carried + (self.machine.up.carried if self.machine else 0)

    def plan(self) -> float:
        """Book the next session, and say when it begins."""
        join, leave = next(self._sessions, (math.inf, math.inf))
        if self._retired or join == math.inf:
            return math.inf
        self._world.at(join, self._join)
        if leave < math.inf:
            self._world.at(leave, self._leave)
        return join

    def retire(self) -> None:
        self._retired, self.record.returns_at = True, math.inf
        self._leave()

    def _join(self) -> None:
        if self._retired:
            return
        simulation, original = self._simulation, self._simulation.original
        self._referee.join(self._world.now, self.record)
        machine = self.machine = Machine(self._world, self.address, self.group.link, coder=original.coder)
        if self.group.lie:
            make_liar(machine.host, self.group.lie)
        if self.group.role is Role.SEEDER:
            machine.host.seed(original.head, original.encoded, original.manifest, original)
            return
        if self.group.rejoin is Rejoin.WITHOUT_WORK:
            self._copy = Copy(original)
        sources = [seeder.address for seeder in self.record.member.told_of(simulation.seeders)]
        _, self._fetch = machine.host.fetch(original.head.id, self._copy, sources, self._on_end)
        machine.wake()

    def _leave(self) -> None:
        if self.machine:
            self._stop()
            self._retired |= self.record.finished_at is not None
            self._referee.leave(self._world.now, self.record, self.plan())

    def _stop(self) -> None:
        assert self.machine
        self.sample()
        self.tally()
        self._carried = self.carried
        self.machine.kill()
        self.machine = None

    def _on_end(self) -> None:
        if self._fetch is None:  # It has finished, and the error is one of seeding.
            return
        if isinstance(error := self._fetch.error, NoProgressError):
            self._retired = True
            self._stop()
            self._referee.give_up(self._world.now, self.record, str(error))
            return
        if error:
            raise error
        self._referee.finish(self._world.now, self.record)
        right = Verdict.VERIFIED if self._referee.outcome.payloads else Verdict.DECODED
        self.record.verdict = right if self._copy.identical else Verdict.DIFFERENT
        self.tally()
        if self.group.leaves_when_done:
            self._world.at(self._world.now, self._linger, self._world.now + LINGER)

    def _linger(self, until: float) -> None:
        now = self._world.now
        if self.machine and now < until and any(s.is_needed(now) for s in self.machine.host.shares.values()):
            self._world.at(now + _SAMPLING, self._linger, until)
        else:
            self._leave()

    def sample(self) -> None:
        if self._fetch and self._fetch.manifest:
            self._referee.progress(self._world.now, self.record, self._fetch.useful_bytes)

    def tally(self) -> None:
        """Close the account of this session's fetch."""
        if self._fetch:
            for address, blocks in self._fetch.sources.items():
                self.record.sources[self._simulation.at_address[address].record.member.name] += blocks
        self._fetch = None
