"""A virtual network and clock for the product's own hosts. The same seed gives the same run."""

import heapq
import itertools
import math
from collections.abc import Callable
from random import Random
from typing import Any

from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.sim.network.pipe import LinkShape, Pipe
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.host import Host
from p2pfountain.wire.handshake.hello import Profile
from p2pfountain.wire.handshake.noise import KeyPair
from p2pfountain.wire.session import Address, Route

_SOCKET_BUFFER = 3600  # packets, as a node gets with the recommended settings
_STEP = 1e-5  # a host that wants to run again at once still lets the clock move


class World:
    def __init__(self, seed: int = 0) -> None:
        self.now = 0.0
        self.random = Random(seed)
        self.machines: dict[Address, Machine] = {}
        # Says whether a packet from one address to another vanishes, as in a partition.
        self.blocked: Callable[[Address, Address], bool] | None = None
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._stopped = False

    def at(self, time: float, action: Callable[..., object], *arguments: object) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def stop(self) -> None:
        self._stopped = True

    def run(self, until: float) -> None:
        """Go on until that time, or until an action calls `stop`."""
        self._stopped = False
        events = self._events
        while events and events[0][0] <= until and not self._stopped:
            time, _, action, arguments = heapq.heappop(events)
            self.now = max(self.now, time)
            action(*arguments)
        if not self._stopped:
            self.now = max(self.now, until)

    def _cross(self, source: Address, destination: Address, data: bytes) -> None:
        machine = self.machines.get(destination)
        if machine and not (self.blocked and self.blocked(source, destination)):
            for time, lump in machine.down.carry(self.now, data):
                machine.expect(time, source, lump)

    def send(self, source: "Machine", destination: Address, data: bytes) -> None:
        for time, lump in source.up.carry(self.now, data):
            self.at(time, self._cross, source.address, destination, lump)


class Machine:
    """One host on one link. Its jobs take no time. Call `wake` after changing its host."""

    def __init__(
        self,
        world: World,
        address: Address,
        shape: LinkShape,
        upload_limit: float | None = None,
        coder: Coder | None = None,
        secret: bytes | None = None,
    ) -> None:
        self.world, self.address = world, address
        random, weather = Random(world.random.getrandbits(64)), Random(world.random.getrandbits(64))
        self.up, self.down = Pipe(shape, shape.up, weather), Pipe(shape, shape.down, weather)
        # Which cipher runs changes no size and no timing, so the run is the same on every processor.
        profile = Profile(KeyPair.of(secret or random.randbytes(32)), True, _SOCKET_BUFFER)
        self.host = Host(world.now, profile, random, upload_limit, coder)
        self.alive = True
        self._poll_at, self._nap_until = math.inf, 0.0
        self._arriving: list[tuple[float, int, Address, bytes]] = []
        self._order = itertools.count()
        world.machines[address] = self

    def kill(self) -> None:
        """Stop without a word, as a crash does."""
        self.alive = False
        for share in list(self.host.shares.values()):
            self.host.remove(share)  # frees its memory; the farewells are never sent
        if self.world.machines.get(self.address) is self:
            del self.world.machines[self.address]

    def move(self, address: Address) -> None:
        del self.world.machines[self.address]
        self.address = address
        self.world.machines[address] = self

    def expect(self, time: float, source: Address, data: bytes) -> None:
        heapq.heappush(self._arriving, (time, next(self._order), source, data))
        self._wake_at(time)

    def receive(self, source: Address, data: bytes) -> None:
        self.host.handle(self.world.now, Route(source), memoryview(data))

    def wake(self) -> None:
        self._nap_until = 0.0
        self._wake_at(self.world.now)

    def _wake_at(self, time: float) -> None:
        if time < self._nap_until:
            time = self._nap_until
        if time < self._poll_at:
            self._poll_at = time
            self.world.at(time, self._poll, time)

    def _drain(self, now: float) -> bool:
        """Join full packets from one source into trains, as the real socket does."""
        arriving, any_came = self._arriving, False
        while arriving and arriving[0][0] <= now:
            _, _, source, data = heapq.heappop(arriving)
            lumps, any_came = [data], True
            while (
                arriving
                and arriving[0][0] <= now
                and arriving[0][2] == source
                and not len(lumps[-1]) % PACKET_SIZE
            ):
                lumps.append(heapq.heappop(arriving)[3])
            self.receive(source, b"".join(lumps))
        return any_came

    def _poll(self, time: float) -> None:
        if time != self._poll_at or not self.alive:
            return
        host, now = self.host, self.world.now
        self._poll_at = math.inf
        any_came = self._drain(now)
        for route, data in host.poll(now):
            self.world.send(self, route.address, bytes(data))
        while host.jobs:
            host.jobs.popleft().run()(now)
        deadline = host.deadline()
        self._nap_until = now + (host.endpoint.nap if any_came and deadline > now else 0.0)
        self._wake_at(min(max(deadline, now + _STEP), self._arriving[0][0] if self._arriving else math.inf))
