"""Filling a target from another copy of its share on the same node, with no peer."""

from contextlib import closing

import trio

from p2pfountain.files.target.target import Target
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest
from p2pfountain.swarm.store import Readable


def copy_share(store: Readable, manifest: Manifest, target: Target) -> None:
    """For one of trio's threads. `store` verifies each segment that it reads."""
    buffer = memoryview(bytearray(SEGMENT_SIZE))
    with closing(target):
        found = target.prepare(manifest)
        for index in sorted(target.wanted.keys() - found):
            trio.from_thread.check_cancelled()
            store.read(index, buffer)
            target.write(index, buffer[: manifest.segments.lengths[index]])
        target.finish()
