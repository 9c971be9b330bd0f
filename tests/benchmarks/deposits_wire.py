"""A slot deposited and collected over the virtual network, with the real wire protocol and nodes."""

from functools import partial

from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.storage.virtual import VirtualCluster
from p2pfountain.storage.deposits.collect import Collect
from p2pfountain.storage.deposits.deposit import deposit
from p2pfountain.storage.server.folding import Folded
from p2pfountain.storage.server.quota import unframe


class Wired:
    """`slot` is a `deposits_case.Slot`, which has the bytes to deposit."""

    def __init__(self, slot):
        self._slot, self._cluster = slot, VirtualCluster(LinkShape(up=12.5e6, down=12.5e6, rtt=0.02), 1)
        nodes = self._cluster.add(len(slot.plan.nodes))
        self._addresses = {number: [node.address] for number, node in enumerate(nodes)}

    def deposit(self, producer):
        """The blocks that it sent."""
        task = partial(
            deposit,
            layout=self._slot.layout,
            addresses=self._addresses,
            producer=producer,
            data=self._slot.data[producer.name],
        )
        return self._cluster.run(self._cluster.key, task).blocks_sent

    def collect(self, levels):
        def task(pool):
            return Collect(pool, self._slot.plan, self._addresses, levels).run(self._slot.layout.slot)

        return self._cluster.run(self._cluster.key, task)

    def stored(self):
        """What each node has on its disk."""
        files = (next(iter(node.disk.files.values()), None) for node in self._cluster.nodes)
        return [
            Folded.decode(unframe(bytes(file))) if file else Folded(self._slot.plan.block_size)
            for file in files
        ]
