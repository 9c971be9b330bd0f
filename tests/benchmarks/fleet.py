"""One seeder and its fetchers on a clean network: time and processor time, beside libtorrent. Needs root."""

from statistics import median

from harness import MBIT, MIB, Bench, arguments, link
from rivals import CubicTorrent, Fountain


def deliver(kind, path, flags):
    """The last fetcher's seconds, everyone's processor seconds, the seeder's copies, and the peak MiB."""
    with Bench() as bench:
        if flags.rtt:
            rates = [flags.seeder_rate or flags.rate] + [flags.rate] * flags.fetchers
            network = bench.join([link(flags.rtt, rate, flags.rate, queue=50) for rate in rates])
        else:
            network = bench.bridge(flags.fetchers + 1, flags.mtu, flags.rate * MBIT)
        origin, *hosts = network.hosts
        rival = kind(bench, path, origin)
        hashing = rival.seeder.cpu_seconds()
        fetchers = [rival.fetch(host, stay=True).follow() for host in hosts]
        for fetcher in fetchers:
            if not fetcher.ended.wait(flags.limit) or fetcher.seconds is None:
                raise SystemExit(f"{kind.name} did not deliver every copy in time")
        peers = [rival.seeder, *fetchers]
        used = sum(peer.cpu_seconds() for peer in peers) - hashing
        copies, peak = (
            network.traffic(origin).sent / path.stat().st_size,
            max(peer.peak_mib() for peer in peers),
        )
        for fetcher in fetchers:
            fetcher.check(path)
        return max(fetcher.seconds for fetcher in fetchers), used, copies, peak


def main():
    flags = arguments(
        __doc__,
        size=(256, "MiB"),
        fetchers=(8, "how many"),
        rate=(0.0, "Mbit/s of each host (default: no limit)"),
        seeder_rate=(0.0, "with --rtt, Mbit/s of the seeder if it has less"),
        rtt=(0.0, "ms, through a relay, which needs --rate (default: a plain bridge)"),
        mtu=(1500, "of the bridge"),
        runs=(3, "pairs of runs to take the median of"),
        limit=(120.0, "seconds to wait"),
    )
    if flags.rtt and not flags.rate:
        raise SystemExit("--rtt needs --rate.")
    kinds = Fountain, CubicTorrent
    with Bench() as bench:
        path = bench.file(flags.size * MIB)
        pairs = [[deliver(kind, path, flags) for kind in kinds] for _ in range(flags.runs)]
    for kind, runs in zip(kinds, zip(*pairs, strict=True), strict=True):
        seconds, used, copies, peak = map(median, zip(*runs, strict=True))
        print(
            f"{kind.name:12}{seconds:6.2f} s, {used:5.2f} processor seconds, "
            f"{copies:.2f} copies from the seeder, peak {peak:.0f} MiB"
        )
    time, used = (median(ours[i] / theirs[i] for ours, theirs in pairs) for i in (0, 1))
    print(f"{time:.2f}x libtorrent's time, {used:.2f}x its processor time")


if __name__ == "__main__":
    main()
