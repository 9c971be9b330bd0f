"""`scatter` and `fetch` beside a direct transfer of the same file; or, with --rounds, churn with `repair`."""

import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import COMMAND, MIB, Bench, Peer, arguments

FETCH, SEND, SEND_STORED = (
    "direct fetch",
    "direct seed and fetch",
    "direct seed and fetch of the stored bytes",
)


class Nodes:
    def __init__(self, bench, folder):
        self.bench, self.folder, self.key, self.living = bench, folder, bench.folder / "key", []
        subprocess.run([*COMMAND, "keygen", self.key, "--json"], check=True, stdout=subprocess.DEVNULL)

    def add(self, count):
        flags = "--listen", "127.0.0.1:0", "--cluster-key", self.key, "--quota", "1T", "--json"
        new = []
        for _ in range(count):
            command = [*COMMAND, "node", "--state", tempfile.mkdtemp(dir=self.folder), *flags]
            new.append(Peer(self.bench.start(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL), 0))
        for node in new:
            node.address = node.wait("ready")["listen"][0]
        self.living += new
        return new

    def run(self, event, *words, nodes=()):
        """That event, with `at` as the seconds from the command's start to its exit."""
        peer = self.bench.peer(
            *words, "--cluster-key", self.key, *(f"--node={node.address}" for node in nodes)
        )
        found = peer.wait(event)
        if peer.process.wait():
            sys.exit(f"{words[0]} ended with code {peer.process.returncode}")
        return found | {"at": time.monotonic() - peer.began}


def fetch(bench, link, original):
    peer = bench.peer("fetch", link, "-o", out := bench.output())
    peer.out = out
    return peer.run_out(original)


def direct(bench, path):
    """The seconds for `seed` to be ready, and for `fetch`."""
    path.touch()  # so that it is hashed again, as `scatter` must
    seeder = bench.seed(path)
    ready = time.monotonic() - seeder.began
    seconds, _ = fetch(bench, seeder.link, path)
    seeder.process.kill()
    return ready, seconds


def race(bench, nodes, path, options):
    rows, stored = {}, bench.file(int(options.mib * MIB * options.redundancy), "stored.bin")
    for _ in range(options.runs):
        ready, seconds = direct(bench, path)
        times = {FETCH: seconds, SEND: ready + seconds, SEND_STORED: sum(direct(bench, stored))}
        for code in options.codes:
            flags = "--code", code, "--redundancy", options.redundancy
            scattered = nodes.run("scattered", "scatter", path, *flags, nodes=nodes.living)
            times[f"{code} scatter"] = scattered["at"]
            times[f"{code} fetch"], _ = fetch(bench, scattered["link"], path)
            nodes.run("discarded", "discard", scattered["link"])
        for name, seconds in times.items():
            rows.setdefault(name, []).append(seconds)
    medians = {name: statistics.median(times) for name, times in rows.items()}
    for name, seconds in medians.items():
        print(f"{name:<42}{seconds:6.2f} s  ({min(rows[name]):.2f} to {max(rows[name]):.2f})")
        for rival in (
            [] if name.startswith("direct") else [SEND, SEND_STORED] if "scatter" in name else [FETCH]
        ):
            print(f"    {medians[rival] / seconds:.2f} of the speed of a {rival}")


def churn(bench, nodes, path, options):
    links = {
        code: nodes.run("scattered", "scatter", path, "--code", code, nodes=nodes.living)["link"]
        for code in options.codes
    }
    choose = random.Random(1)
    for number in range(1, options.rounds + 1):
        for node in choose.sample(nodes.living, options.nodes // 5):
            node.process.kill()
            nodes.living.remove(node)
        new = nodes.add(options.nodes // 5)
        for code, link in links.items():
            done = nodes.run("repaired", "repair", link, nodes=new)
            fetch(bench, done["link"], path)
            links[code], spare = done["link"], done["levels"][0]["can_lose"]
            print(
                f"round {number}, {code}: "
                f"repaired in {done['at']:.1f} s, fetched and equal, can lose {spare}",
                flush=True,
            )


def main():
    options = arguments(
        __doc__,
        mib=(512, "the file's size"),
        nodes=(10, "how many nodes"),
        redundancy=(2.0, "bytes stored over bytes given"),
        codes=(["online"], "the codes to measure"),
        runs=(3, "how many times"),
        rounds=(0, "lose a fifth of the nodes, add as many and repair, this many times"),
        folder=("", "where the nodes keep their blocks; by default in memory, like the direct copy"),
    )
    with Bench() as bench:
        folder = Path(bench.enter_context(tempfile.TemporaryDirectory(dir=options.folder or bench.folder)))
        nodes = Nodes(bench, folder)
        nodes.add(options.nodes)
        (churn if options.rounds else race)(bench, nodes, bench.file(options.mib * MIB), options)


if __name__ == "__main__":
    main()
