"""A daemon's memory and descriptors while peers, shares and mirrors come and go. Linux only."""

import shutil
import tempfile
import time
from collections import deque
from pathlib import Path
from random import Random
from statistics import median

import trio
from daemons import daemon
from harness import arguments

from p2pfountain import Node

KEPT = 20  # shares at a time


async def turn(node, folder, random, shares, stay):
    """A share arrives and the oldest goes. A new peer fetches one, and offers another to mirror."""
    folder.mkdir()
    for name in "seeded", "offered":
        (folder / name).write_bytes(random.randbytes(random.randrange(1, 300_000)))
    added = node.ask("add", path=str(folder / "seeded"))["share"]
    async with Node("127.0.0.1:0") as peer:
        offered = await peer.seed(folder / "offered")
        node.ask("mirror", link=offered.link, output=str(folder / "mirror"), peers=[])
        shares.append((folder, added, offered.id))
        # Some leave in the middle.
        with trio.move_on_after(random.choice([0.01, 30, 30, 30])):
            await peer.fetch(random.choice(shares)[1]["link"], folder / "fetched")
        await trio.sleep(stay)
    if len(shares) > KEPT // 2:
        old, added, mirrored = shares.popleft()
        for share_id in added["id"], mirrored:
            node.ask("remove", id=share_id)
        shutil.rmtree(old)


async def soak(node, folder, seconds, stay):
    random, shares, samples = Random(1), deque(), []
    began, turns, due = time.monotonic(), 0, 0.0
    print("seconds  turns  memory (MiB)  descriptors  sessions", flush=True)
    while (elapsed := time.monotonic() - began) < seconds:
        turns += 1
        await turn(node, folder / str(turns), random, shares, stay)
        now = node.metrics()
        memory, descriptors = now["process_resident_memory_bytes"] / 2**20, now["process_open_fds"]
        samples.append((memory, descriptors))
        if elapsed >= due:
            due += seconds / 20
            sessions = now["p2pfountain_sessions"]
            print(f"{elapsed:7.0f} {turns:6} {memory:13.1f} {descriptors:12.0f} {sessions:9.0f}", flush=True)
    quarter = max(len(samples) // 4, 1)
    for name, part in ("second", samples[quarter : 2 * quarter] or samples), ("last", samples[-quarter:]):
        memory, descriptors = map(median, zip(*part, strict=True))
        print(f"{name} quarter: {memory:.1f} MiB, {descriptors:.0f} descriptors")


def main():
    flags = arguments(
        __doc__, minutes=(10.0, "how long to run"), stay=(0.5, "seconds that each peer stays on")
    )
    with tempfile.TemporaryDirectory() as folder, daemon(Path(folder, "state")) as node:
        trio.run(soak, node, Path(folder), flags.minutes * 60, flags.stay)


if __name__ == "__main__":
    main()
