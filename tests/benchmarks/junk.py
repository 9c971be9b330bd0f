"""Junk datagrams at both ends of a transfer on loopback: its speed and their memory, beside a quiet spell."""

import sys
import time

from harness import MIB, Bench, arguments

# isort: split
# The harness puts the tests' folder on the path.
from flood import flood, port_of, resident_mib, socket_state


def main():
    flags = arguments(
        __doc__,
        count=(1_000_000, "datagrams for each end"),
        size=(400, "MiB"),
        limit=("5MB", "the seeder's upload a second"),
    )
    with Bench() as bench:
        path = bench.file(flags.size * MIB)
        seeder = bench.seed(path, "--upload-limit", flags.limit)
        fetcher = bench.fetch([seeder])
        # By then both ends have taken their buffers.
        start = fetcher.wait("progress", lambda event: event["bytes"] > 30 * MIB)
        fetcher.follow().bytes = start["bytes"]
        pids = [seeder.process.pid, fetcher.process.pid]
        ports = list(map(port_of, pids))

        def spell(name, action):
            began, before, memory = time.monotonic(), fetcher.bytes, list(map(resident_mib, pids))
            result = action()
            seconds = time.monotonic() - began
            rate = (fetcher.bytes - before) / seconds
            sizes = (f"{then:.1f} to {resident_mib(pid):.1f}" for pid, then in zip(pids, memory, strict=True))
            print(
                f"{name}: {seconds:.1f} s at {rate / 1e6:.2f} MB/s; MiB: seeder {{}}, fetcher {{}}".format(
                    *sizes
                )
            )
            return rate, result

        quiet, _ = spell("quiet", lambda: time.sleep(5))
        flooded, replies = spell("junk", lambda: flood(seeder.link, ports, flags.count))
        dropped = sum(socket_state(port)[1] for port in ports)
        print(
            f"{flooded / quiet:.2f}x the quiet speed; {replies} replies; {dropped} dropped by the kernel",
            flush=True,
        )
        if not fetcher.ended.wait(600) or fetcher.seconds is None:
            sys.exit("the transfer did not finish")
        fetcher.check(path)
        print("the copy is right")


if __name__ == "__main__":
    main()
