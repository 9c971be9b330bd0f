"""How we share one bottleneck with a CUBIC flow, and with a transfer of our own. Needs root and iperf3."""

import shutil
import subprocess
import sys
import time

from harness import MBIT, MIB, Bench, arguments, link
from rivals import Fountain


def cubic(bench, path, sender, receiver):
    server = [*receiver.inside, "iperf3", "--server", "--bind", receiver.address, "--forceflush", "-i", 0]
    output = bench.start(server, stdout=subprocess.PIPE).stdout
    if not any("listening" in line for line in output):
        sys.exit("iperf3 did not start")
    client = [*sender.inside, "iperf3", "--client", receiver.address, "--congestion", "cubic", "--time", 3600]
    return lambda: bench.start(client, stdout=subprocess.DEVNULL)


def fountain(bench, path, sender, receiver):
    rival = Fountain(bench, path, sender)
    return lambda: rival.fetch(receiver).follow().process


def share(name, other, flags):
    """Each flow has a receiver of its own, so the relay's counters tell them apart."""
    with Bench() as bench:
        far = link(flags.rtt, loss=flags.loss)
        network = bench.join([link(flags.rtt, up=flags.rate, queue=flags.queue, loss=flags.loss), far, far])
        sender, first, second = network.hosts
        path = bench.file(int(flags.rate * MBIT * (flags.late + flags.warm + flags.seconds + 2)) + MIB)
        start_other, start_ours = other(bench, path, sender, first), fountain(bench, path, sender, second)
        flows = [start_other()]
        time.sleep(flags.late)
        flows.append(start_ours())
        time.sleep(flags.warm)
        before = [network.traffic(host) for host in network.hosts]
        time.sleep(flags.seconds)
        after = [network.traffic(host) for host in network.hosts]
        if any(flow.poll() is not None for flow in flows):
            sys.exit("a flow ended before the measurement did")
    theirs, ours = ((after[n].received - before[n].received) / flags.seconds / MBIT for n in (1, 2))
    sent, dropped = after[0].sent - before[0].sent, after[0].dropped - before[0].dropped
    print(
        f"{name} keeps {theirs / (theirs + ours):.0%}: {theirs:.1f} beside our {ours:.1f} Mbit/s "
        f"on the wire; the queue dropped {dropped / (sent + dropped):.1%}",
        flush=True,
    )


def main():
    flags = arguments(
        __doc__,
        rate=(50.0, "Mbit/s"),
        rtt=(40.0, "ms"),
        queue=(80.0, "ms"),
        loss=(0.0, "percent, each way"),
        late=(0.0, "seconds by which the other flow is ahead"),
        warm=(5.0, "seconds before measuring"),
        seconds=(20.0, "to measure for"),
    )
    if not shutil.which("iperf3"):
        sys.exit("cannot run the rival: iperf3 is not installed.")
    share("CUBIC", cubic, flags)
    share("another of ours", fountain, flags)


if __name__ == "__main__":
    main()
