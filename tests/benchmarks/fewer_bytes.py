"""What compression and deltas save, beside `rsync -z` on the same emulated link. Needs root and rsync."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from harness import MIB, Bench, arguments, link, on


def place(bench, old):
    """Where a copy is to go, with `old` there already if it is given."""
    out = bench.output()
    if old:
        subprocess.run(["cp", "-r", old, out], check=True)
    return out


def check(new, out):
    if subprocess.run(["diff", "-rq", new, out]).returncode:
        sys.exit("the copy differs from its source")
    shutil.rmtree(out.parent)


def fountain(bench, hosts, new, out):
    # A new seeder each time, since one keeps what it has compressed.
    seeder = bench.seed(new, **on(hosts[0]))
    fetcher = bench.peer("fetch", seeder.link, "-o", out, "--overwrite", "--delete", **on(hosts[1]))
    fetcher.wait("complete")
    fetcher.process.wait()
    seconds = time.monotonic() - fetcher.began
    seeder.process.kill()
    return seconds


def rsync(bench, hosts, new, out):
    """With its own daemon, so that no time goes into ssh."""
    settings = bench.output("rsyncd.conf")
    settings.write_text(f"use chroot = no\nreverse lookup = no\nuid = 0\n[data]\npath = {new.parent}\n")
    words = ["rsync", "--daemon", "--no-detach", f"--config={settings}", f"--address={hosts[0].address}"]
    daemon = bench.start([*hosts[0].inside, *words, "--log-file=/dev/null"], stdin=subprocess.DEVNULL)
    time.sleep(0.3)
    source, began = f"rsync://{hosts[0].address}/data/{new.name}{'/' * new.is_dir()}", time.monotonic()
    subprocess.run(
        [*hosts[1].inside, "rsync", "-rcz" if out.exists() else "-rz", "--delete", source, out], check=True
    )
    seconds = time.monotonic() - began
    daemon.kill()
    daemon.wait()
    return seconds


def race(old, new, flags):
    for what, base in ("first copy", None), ("update", old):
        results = {fountain: [], rsync: []}
        with Bench() as bench:
            network = bench.join([link(flags.rtt, flags.mbit, flags.mbit)] * 2)
            for _ in range(flags.runs):
                for tool, runs in results.items():
                    out, before = (
                        place(bench, base),
                        sum(network.traffic(host).sent for host in network.hosts),
                    )
                    seconds = tool(bench, network.hosts, new, out)
                    runs.append((sum(network.traffic(host).sent for host in network.hosts) - before, seconds))
                    check(new, out)
        ours, theirs = ([median(column) for column in zip(*runs, strict=True)] for runs in results.values())
        print(
            f"{new.name}, {what}: {ours[0]:,.0f} bytes, {ours[0] / theirs[0]:.2f}x rsync's; "
            f"{ours[1]:.2f} s, {ours[1] / theirs[1]:.2f}x rsync's"
        )


def swarm(old, new, flags):
    """What the seeder sends to many fetchers that have the same old copy, against what it sends to one."""
    sent = []
    for count in 1, flags.fetchers:
        with Bench() as bench:
            network = bench.join([link(flags.rtt, flags.mbit, flags.mbit)] * (count + 1))
            seeder, outs = bench.seed(new, **on(network.hosts[0])), [place(bench, old) for _ in range(count)]
            fetchers = [
                bench.peer(
                    "fetch", seeder.link, "-o", out, "--overwrite", "--delete", "--seed", **on(host)
                ).follow()
                for out, host in zip(outs, network.hosts[1:], strict=True)
            ]
            for fetcher in fetchers:
                fetcher.ended.wait()
            sent.append(network.traffic(network.hosts[0]).sent)
            for out in outs:
                check(new, out)
            last = max(fetcher.seconds for fetcher in fetchers)
            print(f"{count} fetching: {sent[-1]:,} bytes, last done in {last:.1f} s")
    print(f"{new.name}: the seeder sent {sent[1] / sent[0]:.2f} times as much")


def insertion(flags):
    """One byte put before a file of random bytes."""
    with Bench() as bench:
        network = bench.join([link(flags.rtt, flags.mbit, flags.mbit)] * 2)
        folder = Path(flags.folder or bench.folder)
        old, new = folder / "old.bin", folder / "new.bin"
        bench.callback(lambda: [path.unlink(missing_ok=True) for path in (old, new)])
        with old.open("wb") as before, new.open("wb") as after:
            after.write(b"!")
            for _ in range(flags.insertion):
                before.write(data := os.urandom(MIB))
                after.write(data)
        seeder = bench.seed(new, **on(network.hosts[0]))
        fetcher = bench.peer("fetch", seeder.link, "-o", old, "--overwrite", **on(network.hosts[1]))
        fetcher.out = old
        seconds, peak = fetcher.run_out(new)
        sent = sum(network.traffic(host).sent for host in network.hosts)
        print(
            f"{sent:,} bytes, {sent / new.stat().st_size:.3%} of the file, in {seconds:.1f} s; "
            f"peak MiB: fetcher {peak:.0f}, seeder {seeder.peak_mib():.0f}"
        )


if __name__ == "__main__":
    flags = arguments(
        __doc__,
        old=("", "the earlier version of a file or folder"),
        new=("", "the later one"),
        fetchers=(0, "update this many at once, and compare the seeder's bytes with those for one"),
        insertion=(0, "in place of --old and --new: MiB of random bytes, with one byte put before them"),
        folder=("", "where to keep those, if not in memory"),
        mbit=(100.0, "each link's rate"),
        rtt=(40.0, "milliseconds"),
        runs=(3, "of which the median is shown"),
    )
    if flags.insertion:
        insertion(flags)
    elif flags.old and flags.new:
        (swarm if flags.fetchers else race)(Path(flags.old).resolve(), Path(flags.new).resolve(), flags)
    else:
        sys.exit("give --old and --new, or --insertion")
