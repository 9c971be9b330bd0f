"""A swarm in virtual time, for tests."""

from functools import cache
from random import Random

from p2pfountain.sim.network.memory import MemorySource, MemoryTarget
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.network.world import Machine, World

MBIT = 125_000
MIB = 1 << 20


def link(mbit=100, rtt=0.04, **more):
    return LinkShape(**{"up": mbit * MBIT, "down": mbit * MBIT, "rtt": rtt, **more})


@cache
def source_of(size):
    return MemorySource(Random(size).randbytes(size))


class Swarm:
    def __init__(self, size, seed=1):
        self.world = World(seed)
        self.source = source_of(size)
        self.seeders, self.fetchers = [], []
        self._count = 0

    def machine(self, shape, **options):
        self._count += 1
        return Machine(
            self.world, (f"10.0.{self._count // 250}.{self._count % 250 + 1}", 7000), shape, **options
        )

    def seeder(self, shape, **options):
        machine, source = self.machine(shape, **options), self.source
        machine.share = machine.host.seed(source.head, source.encoded, source.manifest, source)
        self.seeders.append(machine)
        return machine

    def fetcher(self, shape, sources=None, target=None, **options):
        machine = self.machine(shape, **options)
        machine.target, machine.began, machine.seconds = target or MemoryTarget(), self.world.now, None

        def ended():
            machine.seconds = self.world.now - machine.began
            if all(other.seconds is not None or not other.alive for other in self.fetchers):
                self.world.stop()

        addresses = [source.address for source in (self.seeders if sources is None else sources)]
        machine.share, machine.fetch = machine.host.fetch(
            self.source.head.id, machine.target, addresses, ended
        )
        machine.wake()
        self.fetchers.append(machine)
        return machine

    def run(self, seconds):
        self.world.run(self.world.now + seconds)

    def finish(self, seconds=120):
        """Run until every living fetcher has the right bytes, and return the longest time taken."""
        self.run(seconds)
        living = [fetcher for fetcher in self.fetchers if fetcher.alive]
        for fetcher in living:
            assert fetcher.fetch.complete, (fetcher.address, fetcher.fetch.useful_bytes)
            assert fetcher.target.data == self.source.data
        return max(fetcher.seconds for fetcher in living)


def transfer(size, shape, seed=1):
    swarm = Swarm(size, seed)
    swarm.seeder(shape)
    swarm.fetcher(shape)
    swarm.finish()
    return swarm
