"""A swarm of real processes on loopback. No process and no file outlives `run_cluster`."""

import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

import trio

from p2pfountain.sim import files
from p2pfountain.sim.process import Event, PeerProcess, start_peer


@dataclass(frozen=True)
class Plan:
    seeders: int
    fetchers: int
    size: int
    file: Path | None = None  # None: `size` random bytes
    rate: int | None = None  # each peer's upload limit, in bytes a second


@dataclass(frozen=True)
class Copy:
    """What one fetcher ended with."""

    fetcher: str
    identical: bool
    seconds: float
    blocks_needed: int
    blocks_received: int
    blocks_by_address: dict[str, int]


@dataclass(frozen=True)
class Report:
    seeders: dict[str, str]  # name by address
    copies: list[Copy]
    seconds: float  # from starting the fetchers until the last is complete

    @property
    def verified(self) -> int:
        return sum(copy.identical for copy in self.copies)

    @property
    def seeder_upload_ratio(self) -> float:
        """How many files' worth of blocks the fetchers received from the seeders."""
        needed = self.copies[0].blocks_needed
        given = sum(copy.blocks_by_address.get(seeder, 0) for copy in self.copies for seeder in self.seeders)
        return given / needed if needed else 0.0


async def run_cluster(plan: Plan, progress: Callable[[int, int], None] | None = None) -> Report:
    """Carry out `plan`. `progress` is given the bytes fetched and the bytes wanted, over all fetchers."""
    room = plan.size * (plan.fetchers + (plan.file is None))
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(files.scratch_folder(room))
        source = plan.file.absolute() if plan.file else folder / "random.bin"
        if plan.file is None:
            await files.write_random(source, plan.size)

        async def start(name: str, *arguments: str) -> PeerProcess:
            limit = ["--upload-limit", str(plan.rate)] if plan.rate else []
            state = ["--state", str(folder / f"state of {name}")]
            return await stack.enter_async_context(start_peer(name, *arguments, *limit, *state))

        seeders = [await start(f"seeder {n + 1}", "seed", str(source)) for n in range(plan.seeders)]
        ready = [await seeder.next_event() for seeder in seeders]
        names = {event["listen"][0]: seeder.name for seeder, event in zip(seeders, ready, strict=True)}

        began = time.monotonic()
        fetch = ["fetch", ready[0]["link"], "--seed", *(f"--peer={address}" for address in names)]
        fetchers = [
            await start(f"fetcher {n + 1}", *fetch, "-o", str(folder / f"copy {n + 1}"))
            for n in range(plan.fetchers)
        ]
        results = await _follow(fetchers, plan.size, progress)
        seconds = time.monotonic() - began
        copies = [await _check(fetcher.name, results[fetcher], source) for fetcher in fetchers]
    return Report(names, copies, seconds)


async def _follow(
    fetchers: list[PeerProcess], size: int, progress: Callable[[int, int], None] | None
) -> dict[PeerProcess, Event]:
    """Each fetcher's `complete` event."""
    fetched = dict.fromkeys(fetchers, 0)
    results = {}

    async def follow(fetcher: PeerProcess) -> None:
        while (event := await fetcher.next_event())["event"] != "complete":
            if event["event"] == "progress" and event["total"] and progress:
                fetched[fetcher] = event["bytes"]
                progress(sum(fetched.values()), size * len(fetchers))
        fetched[fetcher] = size
        results[fetcher] = event

    async with trio.open_nursery() as nursery:
        for fetcher in fetchers:
            nursery.start_soon(follow, fetcher)
    return results


async def _check(fetcher: str, complete: Event, source: Path) -> Copy:
    return Copy(
        fetcher,
        identical=await files.identical(source, Path(complete["path"])),
        seconds=complete["seconds"],
        blocks_needed=complete["blocks_needed"],
        blocks_received=complete["blocks_received"],
        blocks_by_address={entry["address"]: entry["blocks"] for entry in complete["sources"]},
    )
