"""The whole `fetch` command on many small files over loopback, beside a local `rsync -a` of them."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from harness import Bench, arguments

PER_FOLDER = 100


def make_tree(root, count, largest):
    chance = random.Random(1)
    for number in range(count):
        folder = root / f"{number // PER_FOLDER**2:03}" / f"{number // PER_FOLDER:05}"
        if number % PER_FOLDER == 0:
            folder.mkdir(parents=True)
        (folder / f"file-{number:07}.dat").write_bytes(chance.randbytes(chance.randint(1, largest)))


def run_out(process):
    """Seconds to its exit, its peak memory in MiB, and the most descriptors that it was seen to hold."""
    began, descriptors = time.monotonic(), 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        descriptors = max(descriptors, len(os.listdir(f"/proc/{process.pid}/fd")))
        time.sleep(0.02)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    if process.returncode:
        sys.exit(f"{process.args[0]} ended with code {process.returncode}")
    return time.monotonic() - began, ended[2].ru_maxrss / 1024, descriptors


def main():
    flags = arguments(
        __doc__,
        files=(100_000, "how many"),
        largest=(4096, "bytes; sizes are uniform from 1 to this"),
        runs=(3, "runs to take the median of"),
        folder=("", "work in this folder and not in memory; `fetch` syncs its copy, and rsync does not"),
    )
    if not shutil.which("rsync"):
        sys.exit("cannot run this benchmark: rsync is not installed.")
    with Bench() as bench:
        if flags.folder:
            bench.folder = Path(bench.enter_context(tempfile.TemporaryDirectory(dir=flags.folder)))
        tree = bench.folder / "tree"
        make_tree(tree, flags.files, flags.largest)
        seeder = bench.seed(tree)
        fetch = [sys.executable, "-m", "p2pfountain", "fetch", seeder.link, "--listen", "127.0.0.1:0", "-o"]
        commands = {"rsync -a": ["rsync", "-a", f"{tree}/"], "p2pfountain": fetch}
        results = {name: [] for name in commands}
        # In turns, so that a noisy spell falls on both alike. Deleting in between would slow ext4 down.
        for _ in range(flags.runs):
            for name, command in commands.items():
                os.sync()
                copy = bench.output()
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                results[name].append(run_out(bench.start([*command, copy], **quiet)))
        if subprocess.run(["diff", "-rq", tree, copy]).returncode:
            sys.exit("the copy differs from its source")
        yardstick = median(run[0] for run in results["rsync -a"])
        for name, runs in results.items():
            times = [run[0] for run in runs]
            spread = f"{median(times):.2f} s ({min(times):.2f} to {max(times):.2f})"
            print(f"{name:12} {median(times) / yardstick:.2f}x the time, {spread}")
        _, peak, descriptors = map(max, zip(*results["p2pfountain"], strict=True))
        print(f"peak MiB: fetcher {peak:.0f}, seeder {seeder.peak_mib():.0f}; descriptors: {descriptors}")


if __name__ == "__main__":
    main()
