"""The longest that a node's event loop is held while it trades a share of 2,000,000 segments.

A seeder, a new fetcher, and one that resumes with every other segment each run in a process of their own, on
loopback. The segments are a few bytes each, and in memory: large_share.py measures the work on files.
"""

import time
from multiprocessing import Pipe, Process

import trio
from harness import arguments

from p2pfountain import Node
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import MAX_SEGMENTS, Manifest, Segment, digest
from p2pfountain.sim.network.memory import MemoryTarget


def content(index):
    return index.to_bytes(4, "little")


class Store(MemoryTarget):
    def __init__(self, present=()):
        super().__init__()
        self._present = present

    def prepare(self, manifest):
        return {index for index in self._present}  # noqa: C416 (a loop lets go of the GIL)

    def write(self, index, data):
        pass

    def read(self, index, out):
        out[:4] = content(index)


async def longest_gap(seconds):
    longest, end = 0.0, time.monotonic() + seconds
    while (before := time.monotonic()) < end:
        await trio.sleep(0.01)
        longest = max(longest, time.monotonic() - before - 0.01)
    return longest


async def seed(flags, pipe):
    manifest = Manifest.of_file(Segment(4, digest(content(index))) for index in range(flags.segments))
    head = Head.of(encoded := manifest.encode())
    async with Node("127.0.0.1:0") as node:
        node._driver.host.seed(head, encoded, manifest, Store())
        pipe.send((head.id, node._driver.udp.address))
        print(f"{'seeder':16}{await longest_gap(flags.seconds + 2):6.2f} s", flush=True)


async def fetch(flags, name, present, share_id, address):
    async with Node("127.0.0.1:0") as node:
        share, fetch = node._driver.host.fetch(share_id, Store(present), [address], list)
        node._driver.wake()
        gap, fetched = await longest_gap(flags.seconds), share.inventory.have.bit_count() - len(present)
        assert not share.error and fetched > share.inventory.first_content, (share.error, fetched)
        print(f"{name:16}{gap:6.2f} s; {fetched:,} segments from {len(fetch.sources)} sources", flush=True)


def main():
    flags = arguments(__doc__, segments=(MAX_SEGMENTS, "in the share"), seconds=(60.0, "to run for"))
    ours, theirs = Pipe()
    processes = [Process(target=trio.run, args=(seed, flags, theirs), daemon=True)]
    processes[0].start()
    share_id, address = ours.recv()
    for name, present in ("new fetcher", ()), ("resumed fetcher", range(0, flags.segments, 2)):
        processes.append(
            Process(target=trio.run, args=(fetch, flags, name, present, share_id, address), daemon=True)
        )
        processes[-1].start()
    for process in processes:
        process.join()


if __name__ == "__main__":
    main()
