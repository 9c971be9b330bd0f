"""Plays a scenario with real processes on loopback. No process and no file outlives `run_cluster`."""

import contextlib
import math
import os
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import trio

from p2pfountain.errors import InputError, NoProgressError
from p2pfountain.files import moving
from p2pfountain.files.source.source import Source
from p2pfountain.formats.address import Address, join_address
from p2pfountain.formats.head import Head
from p2pfountain.formats.link import format_id
from p2pfountain.node.sockets.udp import bind
from p2pfountain.sim.processes import files
from p2pfountain.sim.processes.process import Event, PeerProcess, Supervisor, open_supervisor
from p2pfountain.sim.processes.rig import Order
from p2pfountain.sim.swarm.outcome import Outcome, Record, Verdict
from p2pfountain.sim.swarm.referee import Referee
from p2pfountain.sim.swarm.scenario import Rejoin, Role, Scenario

Watch = Callable[[float, Outcome], None]

_MOST_PEERS = 100  # each is an interpreter: a slip of the finger should not exhaust the machine's memory
_SAMPLING = 0.1
_NEVER = "1e12"  # seconds; giving up is the referee's decision, not a fetcher's


def check_processes(count: int, noun: str) -> None:
    if not hasattr(os, "fork"):
        raise InputError("cannot start a cluster: this system has no fork. Use `p2pfountain simulate`.")
    if count > _MOST_PEERS:
        raise InputError(
            f"cannot start {count:,} {noun}s as real processes: the limit is {_MOST_PEERS}. "
            "Use `p2pfountain simulate` for more."
        )


def check_fit(scenario: Scenario) -> None:
    """Refuse what this machine should not attempt."""
    check_processes(sum(group.count for group in scenario.groups), "peer")
    scratch = Path(tempfile.gettempdir())
    if scenario.file and scratch.resolve().is_relative_to(scenario.file.resolve()):
        raise InputError("cannot send a folder that would hold its own copies. Point TMPDIR outside it.")
    copies = sum(group.count for group in scenario.groups if group.role is Role.FETCHER)
    files.require_room(scratch, scenario.size * (copies + (scenario.file is None)))


async def run_cluster(referee: Referee, watch: Watch | None = None) -> Outcome:
    """`watch` is shown the time and the outcome so far, ten times a second."""
    scenario = referee.outcome.scenario
    check_fit(scenario)
    async with open_supervisor() as supervisor:
        source = scenario.file.absolute() if scenario.file else supervisor.folder / "random.bin"
        if scenario.file is None:
            await files.write_random(source, scenario.size)
        share_id = await trio.to_thread.run_sync(_identify, source)
        with contextlib.ExitStack() as sockets:
            # Held for the whole run, so that an absent peer's port never passes to a stranger.
            udps = [sockets.enter_context(bind("127.0.0.1", 0)) for _ in referee.outcome.peers]
            cluster = _Cluster(referee, supervisor, source, share_id, udps)
            await cluster.run(watch)
        # Only now, so that comparing takes no processor time from the transfer.
        for actor in cluster.actors:
            if actor.record.finished_at is not None:
                same = await files.identical(source, actor.copy)
                actor.record.verdict = Verdict.VERIFIED if same else Verdict.DIFFERENT
    return referee.outcome


def _identify(source: Path) -> str:
    scanned = Source.scan(source, lambda done, total: trio.from_thread.check_cancelled())
    return format_id(Head.of(scanned.manifest.encode()).id)


class _Cluster:
    def __init__(
        self, referee: Referee, supervisor: Supervisor, source: Path, share_id: str, udps: list[socket.socket]
    ) -> None:
        self.referee, self.supervisor, self.source, self.share_id = referee, supervisor, source, share_id
        self.scenario = referee.outcome.scenario
        self.actors = [_Actor(self, *pair) for pair in zip(referee.outcome.peers, udps, strict=True)]
        self.seeders = [actor for actor in self.actors if actor.group.role is Role.SEEDER]
        self.names = {join_address(*actor.address): actor.record.member.name for actor in self.actors}
        self.started = trio.Event()
        self.began = math.inf

    @property
    def now(self) -> float:
        return time.monotonic() - self.began

    async def run(self, watch: Watch | None) -> None:
        async with trio.open_nursery() as nursery:
            for actor in self.actors:
                nursery.start_soon(actor.play)
            for seeder in self.seeders:
                await seeder.hashed.wait()
            self.began = time.monotonic()
            self.started.set()
            while True:
                self.mind_seeders()
                if watch:
                    watch(self.now, self.referee.outcome)
                if self.referee.is_over(self.now):
                    break
                await trio.sleep(_SAMPLING)
            nursery.cancel_scope.cancel()

    def mind_seeders(self) -> None:
        if self.referee.seeders_spent(self.now, sum(seeder.carried for seeder in self.seeders)):
            for seeder in self.seeders:
                seeder.retire()


class _Actor:
    """One member of the scenario, through all its sessions."""

    def __init__(self, cluster: _Cluster, record: Record, udp: socket.socket) -> None:
        self._cluster, self._referee, self._udp = cluster, cluster.referee, udp
        self.record, self.group = record, record.member.group
        self.address: Address = udp.getsockname()
        self._home = cluster.supervisor.folder / str(self.address[1])
        self.copy = self._home / "copy"
        self.hashed = trio.Event()
        self.carried = self._carried_before = 0
        self._sources_before: Counter[str] = Counter()
        self._stay = trio.CancelScope()
        self._retired = False

    def retire(self) -> None:
        self._retired, self.record.returns_at = True, math.inf
        self._stay.cancel()

    async def play(self) -> None:
        cluster, record, sessions = self._cluster, self.record, self.record.member.sessions()
        join, leave = next(sessions)
        while join < math.inf and not self._retired:
            if self.group.role is Role.FETCHER:
                await self._sleep_until(join)
                if self.group.rejoin is Rejoin.WITHOUT_WORK:
                    await trio.to_thread.run_sync(moving.remove, os.fsencode(self._home))
            async with cluster.supervisor.start(record.member.name, self._udp, self._order()) as process:
                if refusal := await self._session(process, join, leave):
                    self._referee.give_up(cluster.now, record, refusal)
                    return
            self._notice_unreported_finish()
            self._retired |= record.finished_at is not None
            join, leave = next(sessions, (math.inf, math.inf))
            if record.present:
                self._referee.leave(cluster.now, record, math.inf if self._retired else join)

    def _notice_unreported_finish(self) -> None:
        """A result gets its name only when whole, and a fetcher can be killed before it says so."""
        if self.record.finished_at is None and os.path.lexists(self.copy):
            self._referee.finish(self._cluster.now, self.record)

    def _order(self) -> Order:
        cluster, scenario = self._cluster, self._cluster.scenario
        step = math.inf
        if self.group.role is Role.SEEDER:
            words = ["seed", str(cluster.source)]
            if scenario.seeders_leave_after is not None:
                step = max(1, scenario.size / 300 / len(cluster.seeders))
        else:
            words = ["fetch", cluster.share_id, "-o", str(self.copy), "--timeout", _NEVER]
            words += [] if self.group.leaves_when_done else ["--seed"]
            for seeder in self.record.member.told_of(cluster.seeders):
                words += ["--peer", join_address(*seeder.address)]
        self._home.mkdir(exist_ok=True)
        words += ["--listen", join_address(*self.address), "--state", str(self._home / "state"), "--json"]
        groups = {actor.address: actor.group.name for actor in cluster.actors}
        seed = self.record.member.seed + len(self.record.joins) + 1
        return Order(words, scenario, self.group, groups, seed, step)

    async def _sleep_until(self, moment: float) -> None:
        await self._cluster.started.wait()
        await trio.sleep(max(0.0, moment - self._cluster.now))

    async def _session(self, process: PeerProcess, join: float, leave: float) -> str | None:
        """Returns why the fetch gave up, if it did."""
        cluster, refusal = self._cluster, None
        self._carried_before, self._sources_before = self.carried, self.record.sources
        if self.group.role is Role.SEEDER:
            # It hashes while it is away, so that it can serve from the moment that it joins.
            if not await process.next_event():
                await process.reap()
            self.hashed.set()

        async def attend() -> None:
            with trio.CancelScope() as self._stay:
                if not self._retired:
                    await self._sleep_until(join)
                    self._discard_backlog()
                    self._referee.join(cluster.now, self.record)
                    await process.go(cluster.began)
                    await self._sleep_until(leave)
            await process.kill()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(attend)
            try:
                while event := await process.next_event():
                    self._note(event)
            except NoProgressError as error:
                refusal = str(error).removeprefix(f"{self.record.member.name}: ")
            nursery.cancel_scope.cancel()
        if not refusal:
            await process.reap(may_exit=self.group.leaves_when_done and self.record.finished_at is not None)
        return refusal

    def _discard_backlog(self) -> None:
        """What was sent to an absent peer is lost."""
        with contextlib.suppress(OSError):
            while True:
                self._udp.recv(1)

    def _note(self, event: Event) -> None:
        cluster, record, kind = self._cluster, self.record, event["event"]
        if kind in ("tally", "complete") and "sources" in event:
            blocks = {cluster.names[source["address"]]: source["blocks"] for source in event["sources"]}
            record.sources = self._sources_before + Counter(blocks)
        if kind == "complete":
            self._referee.finish(cluster.now, record)
        elif kind == "tally":
            if "bytes" in event:
                self._referee.progress(cluster.now, record, event["bytes"])
            self.carried = self._carried_before + event["carried"]
            if self.group.role is Role.SEEDER:
                cluster.mind_seeders()
