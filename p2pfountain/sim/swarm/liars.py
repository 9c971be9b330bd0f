"""Peers that hold the link and misbehave, to see what the others make of them."""

from p2pfountain.kernels.packets import BLOCK_OFFSET, PACKET_SIZE
from p2pfountain.sim.swarm.scenario import Lie
from p2pfountain.swarm import messages
from p2pfountain.swarm.host import Host
from p2pfountain.swarm.peer import Peer
from p2pfountain.swarm.share import Share
from p2pfountain.wire.fields import pack
from p2pfountain.wire.session import Cargo, Session


def make_liar(host: Host, lie: Lie) -> None:
    """Have `host` lie in every session from now on."""
    chance = 1.0 if lie is Lie.ALWAYS else 0.001

    class Forger(Peer):
        def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
            cargo = super().fill(now, train, room)
            for row in range(sum(part.blocks for part in cargo)):
                if host.random.random() < chance:
                    at = row * PACKET_SIZE + BLOCK_OFFSET
                    train[at : at + 8] = host.random.randbytes(8)
            return cargo

        def on_audit(self, now: float, segment: object, tag: object, *names: object) -> None:
            """Those that always lie also tell the same lie, to outvote the honest."""
            if lie is Lie.ALWAYS:
                self.session.send(pack(["finding", segment, tag, bytes(messages.FINGERPRINT_SIZE)]))
            else:
                super().on_audit(now, segment, tag, *names)

    class Boaster(Peer):
        def __init__(self, now: float, share: Share, session: Session) -> None:
            super().__init__(now, share, session)
            session.send(messages.whole())

        def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
            return []

        def on_audit(self, now: float, segment: object, tag: object, *names: object) -> None:
            """It has nothing to answer from."""

    host.peer_type = Boaster if lie is Lie.HOLDINGS else Forger
