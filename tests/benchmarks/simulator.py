"""Large swarms in the simulator, and what they cost it: python tests/benchmarks/simulator.py [PART...]"""

import logging
import resource
import sys
import time

from p2pfountain.kernels.packets import CONTROL
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.scenario import Group, Role, Scenario, Weibull
from p2pfountain.sim.swarm.simulate import Simulation

MIB = 1 << 20


def play(peers, mib, lifetime=None, payloads=None):
    groups = Group("seeder", Role.SEEDER), Group("fetcher", Role.FETCHER, peers - 1, lifetime=lifetime)
    began, control = time.process_time(), 0
    simulation = Simulation(Scenario("crowd", mib * MIB, groups, payloads=payloads))
    send = simulation.world.send

    def count(source, destination, data):
        nonlocal control
        control += len(data) if data[0] <= CONTROL else 0
        send(source, destination, data)

    simulation.world.send = count
    outcome = simulation.run()
    print(
        f"{peers} peers, {mib} MiB: {outcome.count(Verdict.VERIFIED)} verified and",
        f"{outcome.count(Verdict.DECODED)} decoded in {outcome.seconds:.2f} s,",
        f"{outcome.departures} departures, {outcome.wasted_share:.1%} wasted,",
        f"{control // peers >> 10} KiB of control a peer; it took {time.process_time() - began:.0f} s,",
        f"and {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB at most so far",
        flush=True,
    )
    return outcome


def payloads():
    play(50, 16, payloads=True)


def churn():
    calm = play(101, 16, payloads=False)
    play(101, 16, Weibull(calm.seconds / 2), payloads=False)


def growth():
    for peers in (10, 100, 1000):
        play(peers, 4, payloads=False)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (growth, payloads, churn):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
