"""Adds many shares to a daemon, kills it, times the restart, and fetches every old link."""

import tempfile
import time
from pathlib import Path
from random import Random

import trio
from daemons import daemon
from harness import arguments

from p2pfountain import Node


async def fetch_all(links, folder):
    room = trio.CapacityLimiter(8)

    async def fetch(link, path):
        async with room:
            await node.fetch(link, folder / "copy" / path.name)
        assert (folder / "copy" / path.name).read_bytes() == path.read_bytes()

    (folder / "copy").mkdir()
    async with Node("127.0.0.1:0") as node, trio.open_nursery() as nursery:
        for path, link in links.items():
            nursery.start_soon(fetch, link, path)


def main():
    flags = arguments(__doc__, shares=(1000, "how many"), size=(10_000, "bytes in each"))
    with tempfile.TemporaryDirectory() as name:
        folder, random = Path(name), Random(1)
        paths = [folder / f"{number}.bin" for number in range(flags.shares)]
        for path in paths:
            path.write_bytes(random.randbytes(flags.size))
        began = time.monotonic()
        with daemon(folder / "state") as node:
            empty = time.monotonic() - began
            links = {path: node.ask("add", path=str(path))["share"]["link"] for path in paths}
            print(f"{len(links):,} adds: {time.monotonic() - began - empty:.1f} s", flush=True)
        began = time.monotonic()
        with daemon(folder / "state") as node:
            seconds, now = time.monotonic() - began, node.metrics()
            seeding = now['p2pfountain_shares{state="seeding"}']
            print(
                f"restart: {seconds:.1f} s, {seconds / empty:.1f} times a start with no shares; "
                f"{seeding:,.0f} seeding, {now['p2pfountain_hashed_bytes_total']:,.0f} bytes hashed, "
                f"{now['process_resident_memory_bytes'] / 2**20:.0f} MiB",
                flush=True,
            )
            trio.run(fetch_all, links, folder)
        print(f"all {len(links):,} old links were fetched and compared")


if __name__ == "__main__":
    main()
