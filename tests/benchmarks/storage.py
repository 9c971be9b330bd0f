"""`scatter` and `fetch` beside a direct transfer of the same file; or, with --rounds, churn with `repair`."""

import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from harness import COMMAND, MIB, Bench, Peer, arguments

FETCH, SEND, SEND_STORED = (
    "direct fetch",
    "direct seed and fetch",
    "direct seed and fetch of the stored bytes",
)


class Cost(NamedTuple):
    """Seconds on the clock, and processor seconds: of the command, and of the nodes or the seeder."""

    seconds: float
    client: float
    servers: float

    @property
    def processor(self):
        return self.client + self.servers


def run_out(peer, servers):
    """The events of a command that has just started, and its cost. `servers` are those that it talks to."""
    before = sum(server.cpu_seconds() for server in servers)
    events = {event["event"]: event for event in map(json.loads, peer.process.stdout)}
    _, status, usage = os.wait4(peer.process.pid, 0)
    seconds = time.monotonic() - peer.began
    peer.process.returncode = os.waitstatus_to_exitcode(status)
    if peer.process.returncode:
        sys.exit(f"{peer.process.args[len(COMMAND)]} ended with code {peer.process.returncode}")
    served = sum(server.cpu_seconds() for server in servers) - before
    return events, Cost(seconds, usage.ru_utime + usage.ru_stime, served)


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
        """That event, with the command's `cost`."""
        peer = self.bench.peer(
            *words, "--cluster-key", self.key, *(f"--node={node.address}" for node in nodes)
        )
        events, cost = run_out(peer, self.living)
        return events[event] | {"cost": cost}


def fetch(bench, link, original, servers):
    peer = bench.peer("fetch", link, "-o", out := bench.output())
    peer.out = out
    _, cost = run_out(peer, servers)
    peer.check(original)
    return cost


def direct(bench, path):
    """The cost of `fetch` alone, and with that of starting `seed`."""
    path.touch()  # so that it is hashed again, as `scatter` must
    seeder = bench.seed(path)
    ready = time.monotonic() - seeder.began
    alone = fetch(bench, seeder.link, path, [seeder])
    whole = Cost(ready + alone.seconds, alone.client, seeder.cpu_seconds())
    seeder.process.kill()
    return alone, whole


def race(bench, nodes, path, options):
    rows, stored = {}, bench.file(int(options.mib * MIB * options.redundancy), "stored.bin")
    for _ in range(options.runs):
        costs = dict(zip((FETCH, SEND), direct(bench, path), strict=True))
        _, costs[SEND_STORED] = direct(bench, stored)
        for code in options.codes:
            flags = "--code", code, "--redundancy", options.redundancy
            scattered = nodes.run("scattered", "scatter", path, *flags, nodes=nodes.living)
            costs[f"{code} scatter"] = scattered["cost"]
            costs[f"{code} fetch"] = fetch(bench, scattered["link"], path, nodes.living)
            nodes.run("discarded", "discard", scattered["link"])
        for name, cost in costs.items():
            rows.setdefault(name, []).append(cost)
    report(rows, options.runs)


def report(rows, runs):
    medians = {name: Cost(*map(statistics.median, zip(*costs, strict=True))) for name, costs in rows.items()}
    print(f"{f'medians of {runs} runs':<42}{'seconds':<24}processor seconds: client, nodes or seeder")
    for name, median in medians.items():
        spread = f"({min(rows[name]).seconds:.2f} to {max(rows[name]).seconds:.2f})"
        print(f"{name:<42}{median.seconds:<6.2f}{spread:<18}{median.client:.2f}, {median.servers:.2f}")
        for rival in (
            [] if name.startswith("direct") else [SEND, SEND_STORED] if "scatter" in name else [FETCH]
        ):
            speed, work = medians[rival].seconds / median.seconds, median.processor / medians[rival].processor
            print(f"    {speed:.2f} of the speed, and {work:.2f} times the processor time, of a {rival}")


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
            fetch(bench, done["link"], path, nodes.living)
            links[code], spare = done["link"], done["levels"][0]["can_lose"]
            print(
                f"round {number}, {code}: "
                f"repaired in {done['cost'].seconds:.1f} s, fetched and equal, can lose {spare}",
                flush=True,
            )


def main():
    options = arguments(
        __doc__,
        mib=(512, "the file's size"),
        nodes=(10, "how many nodes"),
        redundancy=(2.0, "bytes stored over bytes given"),
        codes=(["online"], "the codes to measure"),
        runs=(3, "how many times, at least 3"),
        rounds=(0, "lose a fifth of the nodes, add as many and repair, this many times"),
        folder=("", "where the nodes keep their blocks; by default in memory, like the direct copy"),
    )
    if options.runs < 3:
        sys.exit("--runs must be at least 3, or a median says little.")
    with Bench() as bench:
        folder = Path(bench.enter_context(tempfile.TemporaryDirectory(dir=options.folder or bench.folder)))
        nodes = Nodes(bench, folder)
        nodes.add(options.nodes)
        (churn if options.rounds else race)(bench, nodes, bench.file(options.mib * MIB), options)


if __name__ == "__main__":
    main()
