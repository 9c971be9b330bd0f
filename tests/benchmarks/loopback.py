"""The whole `fetch` command, memory to memory, beside libtorrent and a bare TCP copy (which need root)."""

from statistics import median

from harness import MBIT, MIB, Bench, arguments
from rivals import BareTcp, Fountain, Torrent

# The kernel doubles the buffer size, to Linux's default of 212,992 bytes.
PLAIN = {"P2PFOUNTAIN_NO_OFFLOAD": "1", "P2PFOUNTAIN_SOCKET_BUFFER": "106496"}


def summary(runs, size, seeder):
    """The median time, and a line about it."""
    times, peaks = zip(*runs, strict=True)
    seconds = median(times)
    return seconds, (
        f"{seconds:6.2f} s ({min(times):.2f} to {max(times):.2f}), {size / seconds / MBIT:5.0f} Mbit/s, "
        f"peak MiB: fetcher {max(peaks):.0f}, seeder {seeder.peak_mib():.0f}"
    )


def race(size, runs):
    with Bench() as bench:
        host, path = bench.alone(), bench.file(size)
        results = {kind(bench, path, host): [] for kind in (Torrent, Fountain, BareTcp)}
        # In turns, so that a noisy spell falls on all alike.
        for _ in range(runs):
            for rival, own in results.items():
                own.append(rival.fetch(host).run_out(path))
        yardstick = None
        for rival, own in results.items():
            seconds, line = summary(own, size, rival.seeder)
            yardstick = yardstick or seconds
            print(f"{rival.name:12}{yardstick / seconds:5.2f}x {line}")


def solo(size, runs, env, make):
    with Bench() as bench:
        path = make(bench, size)
        seeder = bench.seed(path, env=env)
        results = [bench.fetch([seeder], env=env).run_out(path) for _ in range(runs)]
        seconds, line = summary(results, size, seeder)
        print(f"{size // MIB:6} MiB {line}", flush=True)
        return seconds


def main():
    flags = arguments(
        __doc__,
        size=(1024, "MiB"),
        runs=(3, "runs to take the median of"),
        no_offload=(False, "ours alone, without GSO or GRO and with default socket buffers"),
        scale=(False, "ours alone, beside ten times the size; the copy must fit in memory"),
    )
    size, env = flags.size * MIB, PLAIN if flags.no_offload else {}
    if flags.scale:
        small, large = (solo(size * times, flags.runs, env, Bench.sparse) for times in (1, 10))
        print(f"ten times the size takes {large / small:.1f} times as long")
    elif flags.no_offload:
        solo(size, flags.runs, env, Bench.file)
    else:
        race(size, flags.runs)


if __name__ == "__main__":
    main()
