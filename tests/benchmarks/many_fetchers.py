"""Fetchers that do not trade, started by many.py: LINK FOLDER COUNT

Each line on standard input is answered with the bytes that each has. The end of that input ends them."""

import json
import os
import sys
from pathlib import Path

import trio

from p2pfountain import Node
from p2pfountain.swarm.peers.neighbours import Neighbours


async def main(link, folder, count):
    received, finished = [0] * int(count), set()

    async def fetch(index):
        def note(progress):
            received[index] = progress.bytes

        async with Node("127.0.0.1:0") as node:
            await node.fetch(link, Path(folder) / str(index), progress=note, timeout=3600)
            finished.add(index)

    async with trio.open_nursery() as nursery:
        for index in range(len(received)):
            nursery.start_soon(fetch, index)
        async for _ in trio.wrap_file(sys.stdin):
            print(json.dumps({"event": "count", "bytes": received, "finished": len(finished)}), flush=True)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    os.nice(15)  # Their hundreds of threads would otherwise keep the seeder from the processors.
    Neighbours.learn = lambda *_: None
    trio.run(main, *sys.argv[1:])
