"""How long each step on a share at the limits keeps the GIL from the event loop.

    python tests/benchmarks/large_share.py [--files N] [--segments N] [--folder DIR]

Each step runs on a worker thread, as it does in a node, while the main thread wakes every millisecond.
The longest gap is given by the clock and in this process's CPU time, which other programs do not inflate.
A step named "free" drops the last reference to an object, which holds the GIL on whichever thread does it.
The files are sparse, and their bytes are neither read nor hashed, since both release the GIL.
"""

import argparse
import gc
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.head import Head
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import MAX_SEGMENTS, SEGMENT_SIZE, Manifest

DIGEST = bytes(32)


def measure(name, step):
    """Run `step` on a worker thread, print the longest that this thread waited, and return the result."""
    began = clock = time.perf_counter()
    cpu, longest, longest_cpu = time.process_time(), 0.0, 0.0
    with ThreadPoolExecutor(1) as pool:
        future, done = pool.submit(step), False
        while not done:
            time.sleep(0.001)
            done = future.done()
            now, cpu_now = time.perf_counter(), time.process_time()
            longest, longest_cpu = max(longest, now - clock), max(longest_cpu, cpu_now - cpu)
            clock, cpu = now, cpu_now
    print(f"{name:<20}{clock - began:8.1f}{longest:10.3f}{longest_cpu:10.3f}", flush=True)
    return future.result()


def make_sparse_share(path, files, segments):
    """Make a file, or a folder of `files` files, of which the first `segments` at most are not empty."""
    if files > 1:
        path.mkdir()
    for number in range(files):
        with open(f"{path}/{number * 0x9E3779B1 % 2**32:08x}" if files > 1 else path, "wb") as file:
            file.truncate((segments // files + (number < segments % files)) * SEGMENT_SIZE)


def hash_nothing(source, hashes, lengths, report, on_unreadable):
    for index in range(len(hashes)):
        hashes[index] = DIGEST


def run(folder, files, segments):
    share, cache = folder / "share", HashCache(folder / "state")
    make_sparse_share(share, files, segments)
    time.sleep(0.1)  # The hashes of a file that was written just now are not cached.
    print(f"{'step':<20}{'seconds':>8}{'gap':>10}{'CPU gap':>10}")
    held = [measure("list", lambda: Source.listed(share, lambda done, total: None))]
    measure("list: free", held.clear)
    held.append(measure("scan", lambda: Source.scan(share, cache=cache)))
    measure("scan: free", held.clear)
    encoded = measure("scan, cached", lambda: Source.scan(share, cache=cache).manifest.encode())
    share_id = measure("head", lambda: Head.of(encoded)).id
    manifest = measure("decode and encode", lambda: Manifest.decode(encoded))

    def fetch(name, path, **options):
        target = Target(path, share_id, TargetOptions(**options))
        found = measure(f"{name}: prepare", partial(target.prepare, manifest))
        measure(f"{name}: collect", gc.collect)
        if len(found) == len(target.wanted):
            measure(f"{name}: finish", target.finish)
        measure(f"{name}: close", target.close)
        staging = target._area.main
        held.append((target, found))
        del target, found
        measure(f"{name}: free", held.clear)
        return staging

    measure("layout", lambda: Layout(manifest.entries, manifest.segments.lengths))
    fetch("compare", share)
    fetch("update", share, overwrite=True)
    if files > 1:
        fetch("only", folder / "part", only=["[0-7]*"])
    staging = fetch("new", folder / "copy")
    os.makedirs(os.path.dirname(staging.data))
    os.rename(share, staging.data)
    fetch("resume", folder / "copy")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--files", type=int, default=1)
    parser.add_argument("--segments", type=int, default=MAX_SEGMENTS)
    parser.add_argument("--folder", help="where to make the files; it must allow a sparse file of 10 TB")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        mock.patch.object(Source, "_hash_missing", hash_nothing),
        mock.patch("p2pfountain.files.target.existing.recheck.Recheck._read", lambda *_: True),
        mock.patch("p2pfountain.files.target.existing.recheck.digest", lambda _: DIGEST),
        mock.patch("p2pfountain.files.target.staging.space.check_space"),
    ):
        run(Path(folder), options.files, options.segments)


if __name__ == "__main__":
    main()
