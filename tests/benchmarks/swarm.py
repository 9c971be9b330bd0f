"""One slow seeder and a crowd of fetchers that stay to the end, beside libtorrent. Needs root."""

import math
import time
from statistics import median

from harness import MBIT, MIB, Bench, arguments, link
from rivals import Fountain, Torrent


def crowd(kind, flags):
    """Prints the outcome. Returns when the last fetcher finished, or infinity."""
    size = flags.size * MIB
    one_copy = size / (flags.rate / 2 * MBIT)
    rates = [flags.rate / 2] + [flags.rate] * flags.fetchers
    with Bench() as bench:
        network = bench.join([link(flags.rtt, rate, rate, flags.queue, flags.loss) for rate in rates])
        origin, *hosts = network.hosts
        path = bench.file(size)
        rival = kind(bench, path, origin)
        began = time.monotonic()
        fetchers = [rival.fetch(host, stay=True).follow() for host in hosts]
        deadline = began + (flags.limit or 10 + 4 * one_copy)
        while time.monotonic() < deadline and not all(fetcher.ended.is_set() for fetcher in fetchers):
            if flags.orphan and network.traffic(origin).sent >= flags.copies * size:
                rival.seeder.process.kill()
            time.sleep(0.01)
        sent = network.traffic(origin).sent / size
        done = [fetcher for fetcher in fetchers if fetcher.seconds]
        for fetcher in done:
            fetcher.check(path)
    line = f"{kind.name:12}{len(done)} of {len(fetchers)} finished; the seeder sent {sent:.2f} file sizes"
    if len(done) < len(fetchers):
        print(line, flush=True)
        return math.inf
    last = max(fetcher.began + fetcher.seconds for fetcher in done) - began
    print(f"{line}; the last took {last:.1f} s, {last / one_copy:.2f}x the time of one copy", flush=True)
    return last


def main():
    flags = arguments(
        __doc__,
        size=(64, "MiB"),
        fetchers=(8, "how many"),
        rate=(100.0, "Mbit/s of a fetcher, each way; the seeder has half"),
        rtt=(40.0, "ms"),
        queue=(80.0, "ms"),
        loss=(0.0, "percent, each way"),
        orphan=(False, "kill the seeder early"),
        copies=(1.15, "file sizes on the wire before --orphan kills it"),
        limit=(0.0, "seconds to wait (default: ten more than four copies take)"),
        runs=(3, "runs to take the median of"),
        no_rival=(False, "leave libtorrent out"),
    )
    kinds = [Fountain] if flags.no_rival else [Fountain, Torrent]
    rounds = [[crowd(kind, flags) for kind in kinds] for _ in range(flags.runs)]
    times = list(map(median, zip(*rounds, strict=True)))
    if len(times) == 2 and max(times) < math.inf:
        print(f"at the median, {times[1] / times[0]:.2f}x as fast as libtorrent")


if __name__ == "__main__":
    main()
