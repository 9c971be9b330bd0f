"""Storage clusters for tests: in virtual time, and as real processes."""

import signal
from functools import cache
from random import Random

from virtual import link

from p2pfountain.sim.storage.virtual import VirtualCluster
from p2pfountain.storage.scatter.health import assess
from p2pfountain.storage.scatter.repair import Repair
from p2pfountain.storage.server.shard_file import HEADER_SIZE, ShardFile


@cache
def noise(size, seed=0):
    return Random(f"{size} {seed}").randbytes(size)


class Cluster(VirtualCluster):
    def __init__(self, nodes, shape=None, seed=1, **options):
        super().__init__(shape or link(200, 0.01), seed)
        self.add(nodes, **options)

    def health(self, share, nodes=None):
        async def survey(pool):
            holders = self.holders(pool, share, nodes)
            await holders.survey()
            return await assess(holders)

        return self.run(share, survey)

    def repair(self, share, nodes=None):
        return self.run(self.key, lambda pool: Repair(self.holders(pool, share, nodes)).run())

    def disks(self):
        return [{name: bytes(data) for name, data in node.disk.files.items()} for node in self.nodes]


def kill(nodes):
    for node in nodes:
        node.kill()


def is_idle(node):
    """Whether the node holds nothing for any client."""
    tiers = node.server.key_tier, node.server.link_tier
    return not node.server.quota.names(".*draft") and not any(
        tier.connections or tier.shared.scheduler.active or tier.shared.uploads.used for tier in tiers
    )


def shard_file_of(node):
    """The node's first shard file, and its bytes, which may be changed."""
    data = next(data for name, data in node.disk.files.items() if name.endswith(".lot"))
    return ShardFile.parse(bytes(data[:HEADER_SIZE])), data


class RealCluster:
    """`node` processes, each with its state in a folder of its own."""

    def __init__(self, command, folder):
        self._command, self._folder, self.nodes = command, folder, []
        assert command.run("keygen", "cluster.key").code == 0

    def add(self, count, quota="1G"):
        new = [self._start(self._folder / f"node{len(self.nodes) + n}", quota) for n in range(count)]
        self.nodes += map(self._ready, new)
        return new

    def _start(self, state, quota):
        flags = "--state", state, "--cluster-key", "cluster.key", "--quota", quota
        node = self._command.start("node", "--listen", "127.0.0.1:0", "--json", *flags)
        node.state, node.quota = state, quota
        return node

    def _ready(self, node):
        node.address = node.wait_for("ready")["listen"][0]
        return node

    @property
    def living(self):
        return [node for node in self.nodes if node.process.poll() is None]

    def kill(self, nodes):
        for node in nodes:
            node.stop(signal.SIGKILL)

    def restart(self, nodes):
        self.kill(nodes)
        for old, new in [(node, self._start(node.state, node.quota)) for node in nodes]:
            self.nodes[self.nodes.index(old)] = self._ready(new)

    def run(self, *arguments, nodes=(), key="cluster.key"):
        named = [word for node in nodes for word in ("--node", node.address)]
        return self._command.run(*arguments, *named, "--cluster-key", key, "--listen", "127.0.0.1:0")

    def event(self, *arguments, **options):
        """The last event of a command that must succeed."""
        done = self.run(*arguments, "--json", **options)
        assert done.code == 0, done.stderr
        return done.events[-1]

    def stored(self):
        return {path: path.read_bytes() for node in self.nodes for path in (node.state / "stored").iterdir()}
