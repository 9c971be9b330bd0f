"""How soon `--help` answers, and how many round trips a tiny file takes (which needs root)."""

import subprocess
import sys
import time
from statistics import median

from harness import COMMAND, Bench, arguments, link
from rivals import Fountain


def timed(command):
    began = time.monotonic()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - began


def main():
    flags = arguments(
        __doc__, size=(1000, "bytes"), rtt=(200.0, "ms"), runs=(7, "runs to take the median of")
    )
    commands = [*COMMAND, "--help"], [sys.executable, "-c", "import trio, numpy"]
    turns = [[timed(command) for command in commands] for _ in range(flags.runs)]
    ours, theirs = map(median, zip(*turns, strict=True))
    print(
        f"--help: {ours * 1000:.0f} ms, {ours / theirs:.2f} of `import trio, numpy` ({theirs * 1000:.0f} ms)"
    )
    with Bench() as bench:
        near, far = bench.join([link(flags.rtt)] * 2).hosts
        path = bench.file(flags.size)
        fountain = Fountain(bench, path, near)
        times = [fountain.fetch(far).finish(path)["seconds"] * 1000 for _ in range(flags.runs)]
    print(
        f"{flags.size} bytes at {flags.rtt:g} ms: {median(times):.0f} ms, "
        f"{median(times) / flags.rtt:.2f} round trips (at worst {max(times) / flags.rtt:.2f})"
    )


if __name__ == "__main__":
    main()
