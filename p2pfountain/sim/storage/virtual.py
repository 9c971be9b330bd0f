"""Storage nodes and their clients on the virtual network, running the product's own code."""

import itertools
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.address import join_address
from p2pfountain.runtime.tasks import Crew
from p2pfountain.sim.network.memory import MemoryDisk
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.network.world import Machine, World
from p2pfountain.sim.storage.folders import MemoryDestination, MemoryOrigin
from p2pfountain.storage.rpc.pool import Circle
from p2pfountain.storage.scatter.gather import Gather
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.scatter import Order, Scatter, Scattered
from p2pfountain.storage.server.quota import Ledger
from p2pfountain.storage.server.server import Depot
from p2pfountain.wire.session import Address

T = TypeVar("T")
_FAREWELL = 2.0  # seconds for a client's last packets to arrive


class VirtualNode:
    def __init__(self, cluster: "VirtualCluster", shape: LinkShape, quota: int) -> None:
        self._cluster, self._shape, self._quota = cluster, shape, quota
        self.address, self.disk = cluster.new_address(), MemoryDisk()
        self._secret = cluster.world.random.randbytes(32)
        self.start()

    def start(self) -> None:
        """Also after `kill`, with the same identity and disk."""
        self.machine = Machine(self._cluster.world, self.address, self._shape, secret=self._secret)
        self.depot = Depot(self.machine.host, Ledger(self.disk, self._quota), self._cluster.key)

    def kill(self) -> None:
        self.machine.kill()


class VirtualCluster:
    def __init__(self, shape: LinkShape, seed: int = 0) -> None:
        self.world, self.shape = World(seed), shape
        self.key = self.world.random.randbytes(32)
        self.nodes: list[VirtualNode] = []
        self._numbers = itertools.count()

    def new_address(self) -> Address:
        number = next(self._numbers)
        return f"10.{number // 62500}.{number // 250 % 250}.{number % 250 + 1}", 7000

    def add(self, count: int, quota: int = 1 << 40, shape: LinkShape | None = None) -> list[VirtualNode]:
        new = [VirtualNode(self, shape or self.shape, quota) for _ in range(count)]
        self.nodes += new
        return new

    @property
    def living(self) -> list[VirtualNode]:
        return [node for node in self.nodes if node.machine.alive]

    def run(
        self, secret: bytes, task: Callable[[Circle], Coroutine[Any, Any, T]], timeout: float = 60.0
    ) -> T:
        """Run `task` on a new client, until it ends or `timeout` seconds pass with no progress."""
        world = self.world
        machine = self.client = Machine(world, self.new_address(), self.shape)
        circle = Circle(Crew(world.now, machine.host), secret)
        promise, began, best = circle.crew.start(task(circle)), world.now, -1
        promise.then(world.stop)
        machine.wake()
        while not promise.done and circle.advance > best:
            best = circle.advance
            world.run(world.now + timeout)
        self.seconds = world.now - began
        circle.crew.close()
        circle.close()
        machine.wake()
        world.run(world.now + _FAREWELL)
        machine.kill()
        if not promise.done:
            raise NoProgressError(f"no progress for {timeout:g} s: too few nodes answer.")
        return promise.result()

    def scatter(
        self, files: Mapping[str, bytes], order: Order, nodes: list[VirtualNode] | None = None
    ) -> Scattered:
        named = {
            join_address(*node.address): [node.address] for node in (self.living if nodes is None else nodes)
        }
        return self.run(self.key, lambda circle: Scatter(circle, MemoryOrigin(files), named, order).run())

    def holders(self, circle: Circle, share: bytes, nodes: list[VirtualNode] | None = None) -> Holders:
        return Holders(circle, share, [node.address for node in (self.living if nodes is None else nodes)])

    def gather(
        self, share: bytes, nodes: list[VirtualNode] | None = None, timeout: float = 60.0
    ) -> tuple[dict[str, bytes], Gather]:
        """The files that came, and the finished job."""
        target = MemoryDestination()

        async def task(circle: Circle) -> Gather:
            await (job := Gather(self.holders(circle, share, nodes), lambda: target)).run()
            return job

        job = self.run(share, task, timeout)
        return target.files, job
