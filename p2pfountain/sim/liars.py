"""Peers that hold the link and misbehave, to see what the others make of them."""

from p2pfountain.kernels.packets import BLOCK_OFFSET, PACKET_SIZE
from p2pfountain.sim.scenario import Lie
from p2pfountain.swarm import messages
from p2pfountain.swarm.host import Host
from p2pfountain.swarm.peer import Peer
from p2pfountain.swarm.share import Share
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

    class Boaster(Peer):
        def __init__(self, share: Share, session: Session) -> None:
            super().__init__(share, session)
            session.send(messages.whole())

        def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
            return []

    host.peer_type = Boaster if lie is Lie.HOLDINGS else Forger
