"""Small swarms in virtual time, in which a seed decides everything that goes wrong.

Peers crash, leave, move and are cut off, disks fail, and jobs are late and out of order. That ends after a
few seconds, but the loss and the peers that misbehave stay. Then every honest fetcher must finish.
"""

from random import Random

from fuzz.network import pieces
from misbehaving import MISBEHAVING, Pusher
from virtual import link

from p2pfountain.errors import NoProgressError, StorageError
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.runtime.faults import Faults
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.sim.network.memory import MemoryTarget
from p2pfountain.sim.network.world import Machine, World
from p2pfountain.sim.swarm.liars import misbehave

SHARES = [(1, 1), (1, 150_000), (3, 40_000), (6, 20_000), (28, 3000), (40, 1500)]  # segments, and their size
TIMEOUT = 60.0  # a fetch's own, by default
LONGEST = 300.0


class DiskError(OSError):
    """What a disk might raise that the code has no message for."""


class ExpectingDiskErrors(Faults):
    """Contains the errors that a schedule injects, and raises any other."""

    def contain(self, part, error):
        self.strict = not isinstance(error, DiskError)
        return super().contain(part, error)


class Disk(MemoryTarget):
    """Raises `errors["read"]` or `errors["write"]`, for as long as that is set."""

    def __init__(self, content=()):
        super().__init__()
        self.segments, self.errors = dict(enumerate(content)), {}

    def read(self, index, out):
        if "read" in self.errors:
            raise self.errors["read"]("the disk failed")
        super().read(index, out)

    def write(self, index, data):
        if "write" in self.errors:
            raise self.errors["write"]("the disk failed")
        super().write(index, data)


class Member:
    """One user's machine, which runs its command again whenever that has ended too soon."""

    def __init__(self, schedule, seeds, impostor=None):
        self.schedule, self.world, self.seeds, self.impostor = schedule, schedule.world, seeds, impostor
        random = self.random = schedule.random
        self.address = schedule.new_address()
        self.name = f"{impostor.__name__ if impostor else 'honest'} {'seeder' if seeds else 'fetcher'}"
        self.name += f" {self.address[0]}"
        self.disk = Disk(schedule.source.pieces if seeds else ())
        self.shape = link(
            random.choice([2, 10, 100]),
            random.choice([0.002, 0.04, 0.2]),
            loss=random.choice([0, 0, 0.02, 0.2]),
            burst=random.choice([1, 1, 4]),
            reorder=random.choice([0, 0.05]),
            duplicate=random.choice([0, 0.05]),
        )
        self.limit = 2e4 if impostor is Pusher else random.choice([None, None, 1e5])
        self.job_seconds = random.choice([0.001, 0.001, 0.02, 0.02, 0.2, 0.7])
        self.secret = random.choice([None, random.randbytes(32)])
        self.machine = self.share = self.fetch = None
        self.gone = False

    def start(self):
        if self.machine or self.gone:
            return
        self.schedule.note(self, "starts")
        source = self.schedule.source
        machine = self.machine = Machine(
            self.world,
            self.address,
            self.shape,
            self.limit,
            secret=self.secret,
            job_time=lambda job: self.random.expovariate(1 / self.job_seconds),
            workers=self.random.choice([1, 2, 3]),
            faults=ExpectingDiskErrors(),
        )
        if self.impostor:
            misbehave(machine.host, self.impostor)
        if self.seeds or self.disk.finished:
            self.share = machine.host.seed(source.head, source.encoded, source.manifest, self.disk)
        else:
            told = self.schedule.told_to(self)
            self.share, self.fetch = machine.host.fetch(source.head.id, self.disk, told, self._on_end)
            self.watchdog = Watchdog(self.world.now)
        self.share.on_end = self._on_end
        machine.wake()

    def _on_end(self):
        self.schedule.note(self, f"ends: {self.share.error or 'complete'}")
        if error := self.share.error:
            assert self.disk.errors or self.impostor or "disk failed" in str(error), error
            assert self.impostor or not isinstance(error, NoProgressError), error
            self.world.at(self.world.now + self.random.random(), self._restart, self.machine)

    def _restart(self, machine):
        if self.machine is machine:
            self.stop()
            self.start()

    def stop(self):
        if self.machine:
            self.schedule.check_bans(self)
            self.machine.kill()
            self.machine = None

    def crash(self, until):
        self.stop()
        self.world.at(until, self.start)

    def leave(self, until):
        if machine := self.machine:
            self.share.close()
            machine.wake()
            self.world.at(until, self._restart, machine)

    def lose_work(self, until):
        self.crash(until)
        if not self.seeds and not self.schedule.orphaned:
            self.disk.segments, self.disk.finished = {}, False

    def spoil_journal(self, until):
        self.crash(until)
        journal = self.disk.journal
        for index in journal.segments():
            records = journal.read(index, 0)
            records[0] = Saved(records[0].names, self.random.randbytes(len(records[0].data)))

    def fail_disk(self, until):
        call = self.random.choice(["read", "write"])
        self.disk.errors[call] = self.random.choice([StorageError, DiskError])
        self.world.at(until, self.disk.errors.pop, call, None)

    def cut_off(self, until):
        self.schedule.cut.add(self.address)
        self.world.at(until, self.schedule.cut.discard, self.address)

    def move(self, until):
        """A fetcher moves for good, and a liar comes back as a stranger. A seeder keeps its address."""
        if self.impostor:
            self.stop()
            self.address, self.secret = self.schedule.new_address(), None
            self.start()
            for other in self.schedule.members:
                if other.machine and other is not self:
                    other.share.add_sources([self.address])
                    other.machine.wake()
        elif self.machine and not self.seeds and not self.schedule.orphans:
            self.address = self.schedule.new_address()
            self.machine.move(self.address)


EVENTS = [Member.crash, Member.leave, Member.lose_work, Member.spoil_journal, Member.fail_disk]
EVENTS += [Member.cut_off, Member.move]


class Schedule:
    def __init__(self, seed):
        random = self.random = Random(seed)
        self.world, self.source = World(seed), pieces(*random.choice(SHARES))
        self.log, self.cut, self._addresses, self._honest = [], set(), 0, set()
        self.world.blocked = lambda source, destination: source in self.cut or destination in self.cut
        # The seeders go for good once an honest fetcher has a whole copy.
        self.orphans, self.orphaned = random.random() < 0.25, False
        self.seeders = [Member(self, True) for _ in range(random.choice([1, 1, 2]))]
        self.fetchers = [Member(self, False) for _ in range(random.randint(1, 4))]
        self.liars = [
            Member(self, random.random() < 0.7, random.choice(MISBEHAVING))
            for _ in range(random.choice([0, 1, 1, 2, 3]))
        ]
        self.members = self.seeders + self.fetchers + self.liars
        self.calm_at = 0.0
        for member in self.members:
            self.world.at(random.choice([0, 0, random.random()]), member.start)
        for _ in range(random.randrange(6)):
            at = 1.0 * random.random() ** 2 + random.choice([0, 0, 1]) * random.random()
            until = at + random.choice([0.05, 0.5, 3, 20]) * random.random()
            self.world.at(at, self._happen, random.choice(self.members), random.choice(EVENTS), until)
            self.calm_at = max(self.calm_at, until)

    def new_address(self):
        self._addresses += 1
        return f"10.0.0.{self._addresses}", 7000

    def note(self, member, text):
        self.log.append(f"{self.world.now:8.3f} {member.name} {text}")

    def _happen(self, member, event, until):
        self.note(member, f"{event.__name__} until {until:.3f}")
        event(member, until)

    def told_to(self, fetcher):
        """The liars, and enough others to reach a whole copy in the end."""
        others = [self.random.choice(self.seeders), *self.liars, *(self.fetchers if self.orphans else ())]
        self.random.shuffle(others)
        return [other.address for other in others if other is not fetcher]

    def check_bans(self, member):
        self._honest |= {honest.address for honest in self.seeders + self.fetchers}
        wronged = self._honest.intersection(member.share.reputation.liars)
        assert member.impostor or not wronged, f"{member.name} banned the honest {wronged}"

    def play(self):
        """Returns the virtual seconds that it took. Raises AssertionError if a promise is broken."""
        world = self.world
        while waiting := [member for member in self.fetchers if not member.disk.finished]:
            if self.orphans and not self.orphaned and len(waiting) < len(self.fetchers):
                self.orphaned = True
                for seeder in self.seeders:
                    self.note(seeder, "goes for good")
                    seeder.stop()
                    seeder.gone = True
            for member in waiting:
                if member.machine:
                    busy = world.now < self.calm_at
                    stalled = member.watchdog.stalled_for(world.now, member.fetch.advance, busy)
                    assert stalled < TIMEOUT, f"{member.name} has stalled"
            assert world.now < LONGEST, f"{waiting[0].name} is not done"
            world.run(world.now + 0.1)
        for member in self.members:
            member.stop()
        for member in self.fetchers:
            assert member.disk.data == self.source.data, f"{member.name} has the wrong bytes"
        return world.now


def play(seed):
    schedule = Schedule(seed)
    try:
        return schedule.play()
    except Exception as error:
        error.add_note("\n".join(schedule.log[:60]))
        error.add_note(f"To repeat it: python tests/benchmarks/schedules.py --first {seed} --count 1")
        raise
