"""One to one on a bridge: what jumbo frames gain, and what it costs when the path shrinks. Needs root."""

import time
from statistics import median

from harness import MBIT, MIB, Bench, arguments
from rivals import Fountain


def shrink(network):
    """The sender's kernel refuses large packets from now on."""
    network.hosts[0].ip("link", "set", "lab0", "mtu", "1500")


def black_hole(network):
    """The switch drops them, and says nothing. Offload would carry them past its check."""
    network.hosts[0].ip("link", "set", "lab0", "gso_max_segs", "1")
    network.switch.ip("link", "set", network.port(network.hosts[1]), "mtu", "1500")


def transfer(path, mtu, rate=0.0, offload=True, change=None):
    """Seconds, and the processor seconds of both ends. `change` is made after a second."""
    with Bench() as bench:
        network = bench.bridge(2, mtu, rate * MBIT)
        near, far = network.hosts
        if not offload:  # The kernel then cuts each batch into packets before the device, as on a real wire.
            near.ip("link", "set", "lab0", "gso_max_segs", "1")
        rival = Fountain(bench, path, near)
        hashing, fetcher = rival.seeder.cpu_seconds(), rival.fetch(far, stay=True).follow()
        if change:
            time.sleep(1)
            change(network)
        if not fetcher.ended.wait(120) or fetcher.seconds is None:
            raise SystemExit("the fetch did not finish")
        used = rival.seeder.cpu_seconds() - hashing + fetcher.cpu_seconds()
        fetcher.check(path)
        return fetcher.seconds, used


def medians(runs, *cases):
    """In turns, so that a noisy spell falls on all alike."""
    rounds = [[transfer(*case) for case in cases] for _ in range(runs)]
    return [tuple(map(median, zip(*own, strict=True))) for own in zip(*rounds, strict=True)]


def main():
    flags = arguments(
        __doc__,
        size=(1024, "MiB"),
        rate=(2000.0, "Mbit/s while the path changes"),
        runs=(3, "runs to take the median of"),
    )
    with Bench() as bench:
        path = bench.file(flags.size * MIB)
        for offload in (True, False):
            small, large = medians(flags.runs, (path, 1500, 0, offload), (path, 9000, 0, offload))
            print(
                f"{'batches cross whole' if offload else 'packets cross singly'}: "
                f"MTU 1,500 takes {small[0]:.2f} s and {small[1]:.2f} processor seconds, "
                f"MTU 9,000 {large[0]:.2f} and {large[1]:.2f}: {small[0] / large[0]:.2f}x as fast",
                flush=True,
            )
        cases = [(path, 9000, flags.rate, True, change) for change in (None, shrink, black_hole)]
        steady, shrunk, dropped = (seconds for seconds, _ in medians(flags.runs, *cases))
        print(
            f"at {flags.rate:g} Mbit/s it takes {steady:.2f} s; "
            f"{shrunk - steady:+.2f} if the MTU falls to 1,500, "
            f"{dropped - steady:+.2f} if large packets begin to vanish"
        )


if __name__ == "__main__":
    main()
