"""Endless transfers over one path in virtual time, to see what congestion control does."""

from functools import cache

from virtual import MBIT, Swarm, link

from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.swarm.payloads import Copy, Original
from p2pfountain.sim.swarm.scenario import Scenario


@cache
def endless():
    return Original(Scenario("endless", 3 << 30, ()), payloads=False)


class Path:
    """The bottleneck is the sender's uplink, which further transfers may share. `tick` is its timers'."""

    def __init__(self, mbit, rtt, seed=1, tick=0.0, **more):
        self.mbit, self.rtt, self.tick = mbit, rtt, tick
        self.shape = link(mbit, rtt, **{"queue": max(rtt / 2, 0.05), **more})
        self.swarm = Swarm(0, seed)
        self.world, self.fetches, self.bottleneck = self.swarm.world, [], None
        self.add_transfer()

    def add_transfer(self):
        original = endless()
        seeder = self.swarm.machine(self.shape, coder=original.coder, tick=self.tick)
        seeder.up = self.bottleneck = self.bottleneck or seeder.up
        seeder.host.seed(original.head, original.encoded, original.manifest, original)
        shape = self.shape
        far_end = LinkShape(
            rtt=shape.rtt, loss=shape.loss, burst=shape.burst, jitter=shape.jitter, mtu=shape.mtu
        )
        fetcher = self.swarm.machine(far_end, coder=original.coder)
        self.fetches.append(fetcher.host.fetch(original.head.id, Copy(original), [seeder.address], list)[1])
        fetcher.wake()

    def run(self, seconds):
        self.world.run(self.world.now + seconds)

    def measure(self, seconds):
        """Sets `goodputs` (Mbit/s), `use` (of what the loss leaves), `dropped`, and `waits` in the queue."""
        pipe = self.bottleneck
        useful, offered, overflowed = [d.useful_bytes for d in self.fetches], pipe.offered, pipe.overflowed
        self.waits = []
        for _ in range(200):
            self.run(seconds / 200)
            self.waits.append(pipe.backlog(self.world.now))
        self.waits.sort()
        self.goodputs = [
            (d.useful_bytes - then) / seconds / MBIT for d, then in zip(self.fetches, useful, strict=True)
        ]
        self.use = sum(self.goodputs) / (pipe.rate / MBIT * (1 - self.shape.loss))
        self.dropped = (pipe.overflowed - overflowed) / max(pipe.offered - offered, 1)
        return self

    def settled(self, seconds=None):
        """Measure, once start-up is over."""
        while not all(fetch.useful_bytes for fetch in self.fetches) and self.world.now < 60:
            self.run(0.1)
        self.run(max(1, 25 * self.rtt, 20 / self.mbit))
        return self.measure(seconds or max(1.5, 20 * self.rtt, 120 / self.mbit))
