"""Ways in which a peer that holds the link can get in the way, besides those that scenarios can name."""

from p2pfountain.kernels.engine.interface import Payload
from p2pfountain.kernels.packets import ENCODED, FORWARDED
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.swarm.liars import Boaster, Forger, Impostor, RareForger, writable
from p2pfountain.swarm import messages
from p2pfountain.swarm.messages import Kind
from p2pfountain.swarm.uncoded import UNCODED
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.listener import BlockRun


class Repeater(Impostor):
    """Pays off its credit with one true block of each segment, again and again."""

    def __init__(self, session, random):
        super().__init__(session, random)
        self.first = {}

    def fill(self, now, room):
        runs = []
        for run in super().fill(now, room):
            if run.kind == ENCODED and run.stream != UNCODED:
                first = self.first.setdefault(run.segment, writable(run._replace(blocks=1)))
                runs += [first._replace(sender=run.sender)] * run.blocks
            else:
                runs.append(run)
        return runs


class Dripper(Impostor):
    """Sends one true block now and then, so that it never seems silent."""

    next_at = 0.0

    def fill(self, now, room):
        if now < self.next_at:
            return []
        self.next_at = now + 0.3
        return super().fill(now, 1)

    def on_message(self, now, message):
        self.session.offer_blocks()
        self.session.send(messages.more())  # The answer wakes it again.
        super().on_message(now, message)


class Refuser(Impostor):
    """Answers each request for blocks with `refuse`."""

    def on_message(self, now, message):
        kind, arguments = messages.read(message)
        if kind in (Kind.CREDIT, Kind.REQUEST):
            self.refuse(kind, *arguments)
        else:
            super().on_message(now, message)


class Decliner(Refuser):
    def refuse(self, kind, segment, count, *more):
        self.session.send(messages.decline(segment, count) if kind is Kind.CREDIT else messages.drop(segment))


class Flapper(Refuser):
    """Loses each segment that it is asked for, and at once has it again."""

    def refuse(self, kind, segment, *more):
        for message in messages.lack(segment), *messages.have(1 << segment):
            self.session.send(message)


class Quitter(Refuser):
    """Hangs up when asked for anything, and answers the next call."""

    def refuse(self, *arguments):
        self.session.close(CloseReason.IDLE)


class Offerer(Refuser):
    """Offers blocks of the first segments, and new ones whenever it is asked. It forwards none."""

    def __init__(self, session, random):
        super().__init__(session, random)
        session.send(messages.lack(0))
        self.refuse(None, 0)

    def refuse(self, kind, segment, *more):
        for message in messages.hold([(segment, self.random.getrandbits(29) or 1, (1 << 200) - 1)]):
            self.session.send(message)


class Withholder(Impostor):
    """Says that it is super-seeding, and allows nothing."""

    def __init__(self, session, random):
        super().__init__(session, random)
        session.send(messages.super_seeding(True))


class FalseWitness(Forger):
    """Sends true blocks, and calls everyone else's false."""

    chance = 0.0


class Pusher(Impostor):
    """Forwards junk that nobody asked for."""

    def __init__(self, session, random):
        super().__init__(session, random)
        session.offer_blocks()

    def fill(self, now, room):
        junk = Payload(memoryview(bytes(BLOCK_SIZE)), BLOCK_SIZE)
        return [BlockRun(FORWARDED, 0, self.random.getrandbits(29), 0, 1, self, junk) for _ in range(room)]

    def settle(self, position, delivered, lost):
        pass


class Hoarder(Impostor):
    """Takes what it is allowed, and keeps none of it."""

    def on_blocks(self, *arguments):
        pass


class Saboteur(Dripper):
    """Spoils a block and ignores audits, so that a segment must come from one source. Then it drips."""

    spoilt = False

    def on_message(self, now, message):
        if messages.read(message)[0] is not Kind.AUDIT:
            super().on_message(now, message)

    def fill(self, now, room):
        if self.spoilt:
            return super().fill(now, room)
        runs = self.honest.fill(now, room)
        if sum(run.blocks for run in runs) > 2:
            self.spoilt, runs[-1] = True, writable(runs[-1])
            runs[-1].payload.memory[-BLOCK_SIZE:][:8] = self.random.randbytes(8)
        return runs


class OftenForger(RareForger):
    chance = 0.05


STALLING = [Boaster, Repeater, Dripper, Decliner, Flapper, Quitter, Offerer, Withholder]
MISBEHAVING = [*STALLING, Forger, OftenForger, RareForger, FalseWitness, Saboteur, Pusher, Hoarder]
