"""Congestion control over many paths, in the simulator: python tests/benchmarks/congestion.py [PART...]"""

import sys
from pathlib import Path as File

sys.path.insert(0, str(File(__file__).parent.parent))

from paths import Path
from virtual import MBIT

LOSSES = [(0, 1), (0.01, 1), (0.05, 1), (0.2, 1), (0.05, 8), (0.2, 8)]


def goodput():
    print("goodput after start-up, as a share of what the loss leaves; headers take 6%")
    print(
        f"{'Mbit/s':>7}{'ms':>5}",
        *(f"{f'{loss:.0%}' + (f' in {burst}s' if burst > 1 else ''):>10}" for loss, burst in LOSSES),
    )
    for mbit, rtt in [
        (2, 5),
        (2, 100),
        (2, 600),
        (20, 5),
        (20, 40),
        (20, 600),
        (100, 100),
        (500, 5),
        (500, 100),
        (500, 600),
    ]:
        uses = [Path(mbit, rtt / 1000, loss=loss, burst=burst).settled().use for loss, burst in LOSSES]
        print(f"{mbit:>7}{rtt:>5}", *(f"{use:>10.0%}" for use in uses), flush=True)


def queues():
    for mbit, rtt in [(10, 40), (100, 10), (100, 40), (50, 200)]:
        print(f"{mbit} Mbit/s, {rtt} ms:", end="")
        for name, more in [("5 ms queue", {"queue": 0.005}), ("policer", {"queue": 0.02, "policed": True})]:
            path = Path(mbit, rtt / 1000, **more).settled(6)
            print(f" {name}: {path.dropped:.1%} lost, {path.use:.0%} used;", end="")
        waits = Path(mbit, rtt / 1000, queue=5).settled(8).waits
        print(f" deep queue: adds {1000 * waits[100]:.0f} ms, at most {1000 * waits[-1]:.0f}", flush=True)


def sharing():
    for mbit, rtt, queue, loss in [
        (10, 40, 80, 0),
        (50, 10, 50, 0),
        (50, 40, 80, 0),
        (50, 40, 10, 0),
        (50, 100, 500, 0),
        (50, 100, 50, 0.05),
    ]:
        path = Path(mbit, rtt / 1000, queue=queue / 1000, loss=loss)
        path.run(3)
        path.add_transfer()
        path.run(5)
        first, second = path.measure(20).goodputs
        print(
            f"{mbit} Mbit/s, {rtt} ms, {queue} ms queue, {loss:.0%} loss: the first of two transfers gets "
            f"{first / (first + second):.0%}; {path.use:.0%} used, {path.dropped:.1%} lost, "
            f"adds {1000 * path.waits[100]:.0f} ms",
            flush=True,
        )


def change():
    for queue in (0.05, 0.5, 5):
        path = Path(100, 0.1, queue=queue)
        path.run(3)
        pipe = path.bottleneck
        pipe.rate = 10 * MBIT
        path.run(2)
        offered = pipe.offered
        path.measure(1)
        sending = (pipe.offered - offered) * 1260 / MBIT
        print(
            f"100 to 10 Mbit/s, {queue:g} s queue: after 2 s it sends {sending:.1f} "
            f"and adds {1000 * path.waits[100]:.0f} ms; {path.measure(3).use:.0%} used next;",
            end="",
        )
        pipe.rate = 100 * MBIT
        path.run(3)
        print(f" 3 s after it is back, {path.measure(1).use:.0%}", flush=True)


if __name__ == "__main__":
    for part in (goodput, queues, sharing, change):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
