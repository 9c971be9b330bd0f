"""One seeder and hundreds of fetchers on loopback: fairness, memory, a newcomer's wait, and idle CPU."""

import subprocess
import time
from statistics import median

from harness import MBIT, MIB, Bench, arguments


def counts(workers):
    for worker in workers:
        print(file=worker.process.stdin, flush=True)
    events = [worker.wait("count") for worker in workers]
    return [size for event in events for size in event["bytes"]], sum(event["finished"] for event in events)


def main():
    flags = arguments(
        __doc__,
        fetchers=(200, "how many"),
        processes=(4, "to spread them over"),
        size=(48, "MiB; every fetcher's copy must fit in memory"),
        upload_limit=("", "the seeder's, such as 200Mbit"),
        warm=(4.0, "seconds before measuring"),
        seconds=(8.0, "to measure for"),
        idle=(10.0, "seconds to watch the idle seeder for"),
    )
    with Bench() as bench:
        large, tiny = bench.file(flags.size * MIB), bench.file(1000, "tiny.bin")
        seeder = bench.seed(
            large, tiny, *(["--upload-limit", flags.upload_limit] if flags.upload_limit else [])
        )
        crowd_link, seeder.link = seeder.link, seeder.wait("ready")["link"]

        def newcomer():
            return bench.fetch([seeder]).finish(tiny)["seconds"] * 1000

        quiet = median(newcomer() for _ in range(3))
        workers = []
        for first in range(flags.processes):
            words = crowd_link, bench.output().parent, len(range(first, flags.fetchers, flags.processes))
            workers.append(bench.script("many_fetchers.py", *words, stdin=subprocess.PIPE))
        counts(workers)
        time.sleep(flags.warm)
        (before, _), began = counts(workers), time.monotonic()
        waits = []
        while not waits or time.monotonic() < began + flags.seconds:
            waits.append(newcomer())
            time.sleep(flags.seconds / 8)
        (after, finished), seconds = counts(workers), time.monotonic() - began
        rates = [(new - old) / seconds / MBIT for old, new in zip(before, after, strict=True)]
        if finished or not any(rates):
            print(f"no fair measure: {finished} fetchers finished early. Raise --size or set --upload-limit.")
        else:
            jain = sum(rates) ** 2 / (len(rates) * sum(rate**2 for rate in rates))
            print(
                f"{len(rates)} fetchers: {sum(rates):.0f} Mbit/s in all, Jain's index {jain:.3f}, "
                f"slowest over fastest {min(rates) / max(rates):.2f}"
            )
        print(f"the seeder's peak memory: {seeder.peak_mib():.0f} MiB")
        print(
            f"a newcomer's 1 KB: {median(waits):.0f} ms, at worst {max(waits):.0f} ({quiet:.0f} when quiet)"
        )
        for worker in workers:
            worker.process.stdin.close()
        for worker in workers:
            worker.process.wait()
        time.sleep(17)  # sessions whose farewell was lost take this long to expire
        spent = seeder.cpu_seconds()
        time.sleep(flags.idle)
        print(f"idle for {flags.idle:g} s: {(seeder.cpu_seconds() - spent) * 1000:.0f} ms of CPU")


if __name__ == "__main__":
    main()
