"""One storage node in virtual time, for tests of how it treats its clients."""

from stored import Cluster, noise

from p2pfountain.sim.network.world import Machine
from p2pfountain.storage.server.shard_store import Label, id_of
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import pack

RECORD = noise(200_000)
SHARE = id_of(RECORD)
READ = "record", SHARE, 0


def commit_body(record):
    return pack([record, Label().encode()])


class OneNode(Cluster):
    """A node that stores RECORD, and clients that stay while others come and go."""

    def __init__(self, **options):
        super().__init__(1, **options)
        self.node = self.nodes[0]
        self.server = self.node.server
        self.upload(RECORD)

    def ask(self, secret, *head, body=b"", timeout=60):
        async def task(pool):
            return await (await pool.connect(self.node.address)).ask(bytes, *head, body=body)

        return self.run(secret, task, timeout)

    def upload(self, record):
        self.ask(self.key, "seal", id_of(record), body=commit_body(record))

    def wait(self, seconds):
        self.world.run(self.world.now + seconds)

    def stay(self, secret, sessions=1, shape=None):
        """That many sessions from one new machine."""
        machine = Machine(self.world, self.new_address(), shape or self.shape)
        calls = [self.pool_on(machine, secret).connect(self.node.address) for _ in range(sessions)]
        machine.wake()
        self.wait(1)
        remotes = [call.result() for call in calls]
        for remote in remotes:
            remote.machine = machine
        return remotes

    def send(self, remote, *head, body=b"", count=1):
        asked = [remote.ask(bytes, *head, body=body) for _ in range(count)]
        remote.machine.wake()
        return asked

    def leave(self, remotes):
        for remote in remotes:
            remote.session.close(CloseReason.LEAVING)
            remote.machine.wake()
        self.wait(20)


def never_takes(remote):
    remote.take = lambda body: None
