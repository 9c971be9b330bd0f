"""Storage nodes and their clients on the virtual network, running the product's own code."""

import itertools
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.address import Address, join_address
from p2pfountain.runtime.tasks import TaskRunner
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.sim.network.memory import MemoryDisk
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.network.world import Machine, World
from p2pfountain.sim.storage.folders import MemoryDestination, MemoryOrigin
from p2pfountain.storage.rpc.pool import ConnectionPool
from p2pfountain.storage.scatter.gather import Gather
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.scatter import Scatter, Scattered, ScatterOptions
from p2pfountain.storage.server.quota import Quota
from p2pfountain.storage.server.server import StorageServer

T = TypeVar("T")
_LINGER = 2.0  # seconds for a client's last packets to arrive
_CHECK_INTERVAL = 1.0


class VirtualNode:
    """A storage node whose disk is in memory."""

    def __init__(
        self, cluster: "VirtualCluster", shape: LinkShape, quota: int, **machine_options: Any
    ) -> None:
        self._machine_options = machine_options
        self._cluster, self._shape, self._quota = cluster, shape, quota
        self.address, self.disk = cluster.new_address(), MemoryDisk()
        self._secret = cluster.world.random.randbytes(32)
        self.start()

    def start(self) -> None:
        """Start the node, or restart it after `kill` with the same identity and disk."""
        world = self._cluster.world
        self.machine = Machine(world, self.address, self._shape, secret=self._secret, **self._machine_options)
        host, quota = self.machine.host, Quota(self.disk, self._quota)
        self.server = StorageServer(host.endpoint, host.runtime, quota, self._cluster.key)

    def kill(self) -> None:
        self.machine.kill()


class VirtualCluster:
    """Storage nodes under one cluster key, and the commands that clients run against them."""

    def __init__(self, shape: LinkShape, seed: int = 0) -> None:
        self.world, self.shape = World(seed), shape
        self.key = self.world.random.randbytes(32)
        self.nodes: list[VirtualNode] = []
        self._numbers = itertools.count()

    def new_address(self) -> Address:
        number = next(self._numbers)
        return f"10.{number // 62500}.{number // 250 % 250}.{number % 250 + 1}", 7000

    def add(
        self, count: int, quota: int = 1 << 40, shape: LinkShape | None = None, **machine_options: Any
    ) -> list[VirtualNode]:
        """Start `count` more nodes. `machine_options` go to each one's `Machine`."""
        new = [VirtualNode(self, shape or self.shape, quota, **machine_options) for _ in range(count)]
        self.nodes += new
        return new

    @property
    def living(self) -> list[VirtualNode]:
        return [node for node in self.nodes if node.machine.alive]

    def pool_on(self, machine: Machine, secret: bytes) -> ConnectionPool:
        """A connection pool, with a task runner of its own, on a client's machine."""
        host = machine.host
        return ConnectionPool(host.endpoint, TaskRunner(self.world.now, host.runtime, host.random), secret)

    def run(
        self, secret: bytes, task: Callable[[ConnectionPool], Coroutine[Any, Any, T]], timeout: float = 60.0
    ) -> T:
        """Run `task` on a new client, until it ends or `timeout` seconds pass with no progress."""
        world = self.world
        machine = self.client = Machine(world, self.new_address(), self.shape)
        pool = self.pool_on(machine, secret)
        promise, began, watchdog = pool.tasks.start(task(pool)), world.now, Watchdog(world.now)
        promise.then(world.stop)
        machine.wake()
        while not promise.done and watchdog.stalled_for(world.now, pool.progress) < timeout:
            world.run(world.now + _CHECK_INTERVAL)
        self.seconds = world.now - began
        pool.tasks.close()
        pool.close()
        machine.wake()
        world.run(world.now + _LINGER)
        machine.kill()
        if not promise.done:
            raise NoProgressError(f"no progress for {timeout:g} s: too few nodes answer.")
        return promise.result()

    def scatter(
        self, files: Mapping[str, bytes], options: ScatterOptions, nodes: list[VirtualNode] | None = None
    ) -> Scattered:
        named = {
            join_address(*node.address): [node.address] for node in (self.living if nodes is None else nodes)
        }
        return self.run(self.key, lambda pool: Scatter(pool, MemoryOrigin(files), named, options).run())

    def holders(self, pool: ConnectionPool, share: bytes, nodes: list[VirtualNode] | None = None) -> Holders:
        return Holders(pool, share, [node.address for node in (self.living if nodes is None else nodes)])

    def gather(
        self, share: bytes, nodes: list[VirtualNode] | None = None, timeout: float = 60.0
    ) -> tuple[dict[str, bytes], Gather]:
        """Fetch a share. Returns the files that came, and the finished job."""
        target = MemoryDestination()

        async def task(pool: ConnectionPool) -> Gather:
            await (job := Gather(self.holders(pool, share, nodes), lambda: target)).run()
            return job

        job = self.run(share, task, timeout)
        return target.files, job
