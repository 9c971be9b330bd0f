"""Nothing holds up a fetch that can reach an honest source: no peer, and no other share's work."""

import pytest
from fuzz.network import pieces
from misbehaving import STALLING, Decliner, Dripper
from virtual import MIB, Swarm, link

from p2pfountain.runtime.faults import Faults, Part
from p2pfountain.sim.network.memory import MemoryTarget
from p2pfountain.sim.swarm.liars import Impostor, misbehave
from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.wire.closing import CloseReason


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("impostor", STALLING)
def test_peers_that_take_requests_and_do_not_meet_them(impostor, count):
    swarm = Swarm(MIB)
    for _ in range(count):  # Nearer than the honest one, so that they are asked first.
        misbehave(swarm.seeder(link(rtt=0.002)).host, impostor)
    swarm.seeder(link(20, rtt=0.1))
    fetcher = swarm.fetcher(link(rtt=0.002))
    assert swarm.finish() < 4
    assert not fetcher.share.reputation.liars


def from_a_single_source(swarm, fetcher):
    swarm.run(0.3)
    (partial,) = fetcher.fetch.table.partials
    fetcher.fetch.table.restart(partial, Mode.SINGLE_SOURCE)
    fetcher.wake()


def test_quick_turns_as_the_single_source_earn_no_long_one():
    swarm = Swarm(MIB)
    liars = [swarm.seeder(link(5)) for _ in range(2)]
    from_a_single_source(swarm, fetcher := swarm.fetcher(link()))
    sessions = [session for liar in liars for session in liar.host.endpoint.sessions.values()]
    for session, honest in [(session, session.listener) for session in sessions]:
        session.listener = Decliner(session, None)
        swarm.world.at(6, setattr, session, "listener", dripper := Dripper(session, None))
        dripper.honest = honest
    swarm.run(15)
    fetcher.share.add_sources([swarm.seeder(link()).address])
    assert swarm.finish() < 30


@pytest.mark.parametrize(("mbit", "limit"), [(1, None), (100, 1e5)])
def test_honest_holders_on_a_slow_path_do_not_undo_each_others_work(mbit, limit):
    swarm = Swarm(3 * MIB)
    for _ in range(4):
        swarm.seeder(link(20))
    fetcher = swarm.fetcher(link(mbit))
    fetcher.host.throttle.limit = limit
    from_a_single_source(swarm, fetcher)
    swarm.finish()
    assert fetcher.fetch.blocks_received < 1.4 * fetcher.fetch.blocks_needed


def test_a_seeder_whose_reads_take_seconds_still_serves_two_fetchers():
    swarm = Swarm(0)
    swarm.source = pieces(60, 20_000)
    swarm.seeder(link(), job_time=lambda job: 1.5, workers=6)
    for _ in range(2):
        swarm.fetcher(link())
    assert swarm.finish() < 60


def test_an_exception_that_leaves_a_segment_half_solved_ends_the_fetch(monkeypatch):
    def attempt(partial, out):
        partial.enter(State.SOLVING)
        raise MemoryError

    monkeypatch.setattr(Partial, "attempt", attempt)
    swarm, faults = Swarm(MIB // 8), Faults()
    swarm.seeder(link())
    fetcher = swarm.fetcher(link(), faults=faults)
    swarm.run(5)
    assert "unexpected MemoryError" in str(fetcher.fetch.error)
    assert (faults.counts, fetcher.host.shares) == ({Part.SHARE: 1}, {})


@pytest.mark.parametrize("stuck", ["resuming", "writing"])
def test_a_node_serves_while_its_other_shares_keep_workers_busy(stuck):
    swarm, others = Swarm(MIB), [pieces(6, size) for size in (1000, 2000, 3000)]

    def job_time(job):
        (share,) = [share for share in node.host.shares.values() if share.scope is job.owner]
        slow = share.fetch and (job.long if stuck == "resuming" else share.fetch.manifest)
        return 1000 if slow else 0.001

    node, origin = swarm.seeder(link(), job_time=job_time, workers=2), swarm.machine(link())
    for other in others:
        origin.host.seed(other.head, other.encoded, other.manifest, other)
        node.host.fetch(other.head.id, MemoryTarget(), [origin.address], list)
    node.wake()
    swarm.run(2)
    assert sum(share.scope.is_working for share in node.host.shares.values()) == len(others)
    swarm.fetcher(link())
    assert swarm.finish() < 1


@pytest.mark.parametrize("method", ["on_message", "fill"])
def test_an_exception_in_a_handler_ends_that_session_alone(method):
    class Broken(Impostor):
        pass

    setattr(Broken, method, lambda *arguments: 1 / 0)
    swarm, faults = Swarm(MIB), Faults()
    seeder = swarm.seeder(link(10), faults=faults)
    for _ in range(2):
        swarm.fetcher(link())
    swarm.run(0.3)
    broken, sound = seeder.host.endpoint.sessions.values()
    broken.listener = Broken(broken, None)
    swarm.run(0.5)
    assert (broken.closed.reason, sound.closed) == (CloseReason.INTERNAL_ERROR, None)
    swarm.finish()
    assert faults.counts == {Part.SESSION: 1}


def test_segments_may_be_opened_and_closed_during_a_loop_over_the_open_ones():
    swarm = Swarm(0)
    swarm.source = pieces(20, 40_000)
    swarm.seeder(link(1))
    table = swarm.fetcher(link()).fetch.table
    swarm.run(0.2)
    before, visited = table.partials, []
    for partial in table.partials:
        visited.append(partial)
        table.open(table.missing.bit_length() - 1)
        partial.withdraw_all()
        table.close(partial, State.MISSING)
    assert tuple(visited) == before != ()
    swarm.finish()
