"""Peers that hold the link and misbehave, to see what the others make of them."""

from collections.abc import Callable
from random import Random

from p2pfountain.kernels.engine.interface import Payload
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.swarm.scenario import Lie
from p2pfountain.swarm import messages
from p2pfountain.swarm.host import Host
from p2pfountain.swarm.messages import Kind
from p2pfountain.wire.listener import BlockRun, Listener
from p2pfountain.wire.session import Session

_RARELY = 0.001  # the chance that each block is false


class Impostor(Listener):
    """Stands between a session and its honest listener. Subclasses change what passes."""

    def __init__(self, session: Session, random: Random) -> None:
        self.session, self.random, self.honest = session, random, session.listener

    def on_message(self, now: float, message: bytes) -> None:
        self.honest.on_message(now, message)

    def on_blocks(
        self, now: float, forwarded: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        self.honest.on_blocks(now, forwarded, segment, stream, position, blocks)

    def on_closed(self, now: float) -> None:
        self.honest.on_closed(now)

    def fill(self, now: float, room: int) -> list[BlockRun]:
        return self.honest.fill(now, room)

    def awaited(self) -> int:
        return self.honest.awaited()

    def on_sent(self, now: float, count: int) -> None:
        self.honest.on_sent(now, count)


def writable(run: BlockRun) -> BlockRun:
    """The same run, with a payload of its own in which the blocks lie side by side."""
    blocks = memoryview(bytearray(run.blocks * BLOCK_SIZE))
    run.payload.write(run.stream, run.position, run.blocks, blocks, BLOCK_SIZE)
    return run._replace(payload=Payload(blocks, BLOCK_SIZE))


class RareForger(Impostor):
    """Spoils a few of its blocks, and answers audits truly."""

    chance = _RARELY

    def fill(self, now: float, room: int) -> list[BlockRun]:
        runs = list(map(writable, super().fill(now, room)))
        for run in runs:
            for at in range(0, run.blocks * BLOCK_SIZE, BLOCK_SIZE):
                if self.random.random() < self.chance:
                    run.payload.memory[at : at + 8] = self.random.randbytes(8)
        return runs


class Forger(RareForger):
    """Spoils every block. All such peers give the same false audit reply, to outvote the honest."""

    chance = 1.0

    def on_message(self, now: float, message: bytes) -> None:
        kind, arguments = messages.read(message)
        if kind is Kind.AUDIT:
            segment, tag = arguments[:2]
            self.session.send(messages.audit_reply(segment, tag, bytes(messages.FINGERPRINT_SIZE)))
        else:
            super().on_message(now, message)


class Boaster(Impostor):
    """Claims to have everything, and sends nothing."""

    def __init__(self, session: Session, random: Random) -> None:
        super().__init__(session, random)
        session.send(messages.whole())

    def on_message(self, now: float, message: bytes) -> None:
        if messages.read(message)[0] is not Kind.AUDIT:
            super().on_message(now, message)

    def fill(self, now: float, room: int) -> list[BlockRun]:
        return []


_IMPOSTORS: dict[Lie, type[Impostor]] = {Lie.ALWAYS: Forger, Lie.RARELY: RareForger, Lie.HOLDINGS: Boaster}


def misbehave(host: Host, impostor: Callable[[Session, Random], Listener]) -> None:
    """Put an impostor into each session that `host` opens from now on."""

    def on_open(session: Session) -> None:
        session.listener = impostor(session, host.random)

    host.endpoint.on_open = on_open


def make_liar(host: Host, lie: Lie) -> None:
    misbehave(host, _IMPOSTORS[lie])
