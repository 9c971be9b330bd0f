"""Plays a storage scenario with real processes on loopback. No process and no file outlives the run."""

import contextlib
import math
import os
import tempfile
import time
from collections.abc import Collection
from pathlib import Path

import trio

from p2pfountain.errors import InputError, NoProgressError, PartialError
from p2pfountain.files import moving
from p2pfountain.files.cluster_key import write_new_key
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.node.sockets.udp import bind
from p2pfountain.sim.processes import files
from p2pfountain.sim.processes.process import Event, PeerProcess, Supervisor, open_supervisor
from p2pfountain.sim.processes.rig import Order, whole_path
from p2pfountain.sim.processes.swarm_cluster import check_processes
from p2pfountain.sim.storage.outcome import Fetch, StorageOutcome, Trial, Watch
from p2pfountain.sim.storage.scenario import StorageScenario
from p2pfountain.sim.swarm.scenario import Group, Role, Scenario

_QUOTA = "1000T"  # the room on the disk is checked instead
_TALLIES = 1000  # for each copy that a client sends, so that little is uncounted when it exits


def check_fit(scenario: StorageScenario) -> None:
    """Refuse what this machine should not attempt."""
    check_processes(scenario.nodes, "node")
    # The source and one fetched copy lie beside the nodes' blocks.
    files.require_room(Path(tempfile.gettempdir()), math.ceil(scenario.size * (scenario.redundancy + 2)))


async def run_storage(scenario: StorageScenario, watch: Watch = lambda trial: None) -> StorageOutcome:
    check_fit(scenario)
    outcome = StorageOutcome(scenario, virtual=False)
    async with open_supervisor("storage") as supervisor:
        write_new_key(supervisor.folder / "key")
        (supervisor.folder / "source").mkdir()
        for name, size in zip(scenario.files, scenario.sizes, strict=True):
            await files.write_random(supervisor.folder / "source" / name, size)
        began = time.monotonic()
        for number in range(scenario.trials):
            async with trio.open_nursery() as nursery:
                site = _TrialRun(scenario, supervisor, nursery)
                outcome.trials.append(await site.play(number, watch))
        outcome.seconds = time.monotonic() - began
    return outcome


async def _remove(path: Path) -> None:
    await trio.to_thread.run_sync(moving.remove, os.fsencode(path))


class _Node:
    address: str
    _process: PeerProcess

    def __init__(self, supervisor: Supervisor, number: int) -> None:
        self._supervisor, self._name = supervisor, f"node {number + 1}"
        self._state = supervisor.folder / f"node-{number}"
        self.ready, self._gone = trio.Event(), trio.Event()

    async def run(self) -> None:
        """Raises if the process ends unasked."""
        words = ["node", "--listen", "127.0.0.1:0", "--state", str(self._state), "--json"]
        words += ["--cluster-key", str(self._supervisor.folder / "key"), "--quota", _QUOTA]
        async with self._supervisor.start(self._name, None, words) as self._process:
            while event := await self._process.next_event():
                if event["event"] == "ready":
                    self.address = event["listen"][0]
                    self.ready.set()
            await self._process.reap()
        await _remove(self._state)
        self._gone.set()

    async def kill(self) -> None:
        await self._process.kill()
        await self._gone.wait()


class _TrialRun:
    """The nodes of one trial, and the commands that are run against them."""

    def __init__(self, scenario: StorageScenario, supervisor: Supervisor, nursery: trio.Nursery) -> None:
        self._scenario, self._supervisor, self._nursery = scenario, supervisor, nursery
        self._source, self._copy = supervisor.folder / "source", supervisor.folder / "copy"
        self._key = ["--cluster-key", str(supervisor.folder / "key")]
        self._living: dict[int, _Node] = {}
        self._added = self._commands = self._carried = 0

    async def play(self, number: int, watch: Watch) -> Trial:
        scenario = self._scenario
        await self._add(scenario.nodes)
        scattered = await self._scatter()
        trial = Trial(scenario, number, scattered["stored_bytes"], self._carried)
        wanted = frozenset(range(len(scenario.levels)))
        for step in trial.play():
            for node in step.lost:
                await self._living.pop(node).kill()
            await self._add(step.added)
            if step.repair:
                with contextlib.suppress(NoProgressError, PartialError):  # the fetch shows what that cost
                    await self._run(["repair", scattered["id"], *self._key], "--node", "repaired")
            # A lost level stays lost, and asking for it again would wait for the dead nodes each time.
            trial.fetches.append(await self._fetch(scattered["id"], wanted))
            wanted = trial.fetches[-1].levels
            watch(trial)
        for survivor in self._living.values():
            await survivor.kill()
        return trial

    async def _add(self, count: int) -> None:
        for number in range(self._added, self._added + count):
            self._living[number] = _Node(self._supervisor, number)
            self._nursery.start_soon(self._living[number].run)
        self._added += count
        for node in self._living.values():
            await node.ready.wait()

    async def _scatter(self) -> Event:
        scenario = self._scenario
        words = ["scatter", str(self._source), "--code", scenario.code, *self._key]
        words += ["--redundancy", str(scenario.redundancy)]
        words += [f"--priority={name}" for name in scenario.files[:-1]]
        try:
            return await self._run(words, "--node", "scattered")
        except InputError as error:
            raise scenario.refusal(error) from None
        except NoProgressError:
            raise NoProgressError(
                "cannot scatter: too little gets through the links. Use better ones, or more patience."
            ) from None

    async def _fetch(self, share: str, wanted: Collection[int]) -> Fetch:
        names, reported = self._scenario.files, wanted
        words = ["fetch", share, "-o", str(self._copy / "share")]
        words += [f"--only={names[level]}" for level in wanted if len(wanted) < len(names)]
        self._copy.mkdir()
        try:
            await self._run(words, "--peer", "complete")
        except PartialError as error:
            reported = [level - 1 for level in error.recovered]
        except NoProgressError:
            reported = []
        paths = [self._copy / "share" / name for name in names]
        written = {level: path for level, path in enumerate(paths) if path.exists()}
        equal = [
            level for level, path in written.items() if await files.identical(self._source / path.name, path)
        ]
        await _remove(self._copy)
        return Fetch.judge(reported, written, equal)

    async def _run(self, words: list[str], node_flag: str, result: str) -> Event:
        """Run a command against the living nodes, and return its event named `result`."""
        scenario, events = self._scenario, dict[str, Event]()
        addresses = [node.address for node in self._living.values()]
        # Nodes talk only to clients, so the client's end can stand for the whole path.
        group = Group("client", Role.FETCHER, link=whole_path(scenario.link))
        self._commands += 1
        with bind("127.0.0.1", 0) as udp:
            words = [*words, *(f"{node_flag}={address}" for address in addresses), "--json"]
            words += ["--listen", join_address(*udp.getsockname()), "--timeout", str(scenario.patience)]
            order = Order(
                [*words, "--state", str(self._supervisor.folder / "client")],
                Scenario(scenario.name, scenario.size, (group,)),
                group,
                # The rig drops what goes elsewhere, so whoever takes a dead node's port hears nothing.
                dict.fromkeys(map(split_address, addresses), "node"),
                scenario.random_seed + self._commands,
                max(1, scenario.size / _TALLIES),
            )
            async with self._supervisor.start(words[0], udp, order) as process:
                await process.go(time.monotonic())
                while event := await process.next_event():
                    events[event["event"]] = event
                await process.reap(may_exit=result in events)
        self._carried = events["tally"]["carried"]
        return events[result]
