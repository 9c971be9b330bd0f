"""Message blocks as they are, on a very fast or a local path."""

from collections import Counter
from unittest import mock

import pytest
from virtual import MBIT, MIB, Swarm, link

from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.runtime import bits
from p2pfountain.sim.swarm.liars import Forger, RareForger
from p2pfountain.sim.swarm.payloads import Copy, Original
from p2pfountain.sim.swarm.scenario import Scenario
from p2pfountain.swarm.download.partial import Mode
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.uncoded import UNCODED
from p2pfountain.swarm.upload import encoder_cache

SIZE = 40 * MIB + 17


def until_uncoded(swarm):
    """Run until an uncoded segment is partly in."""
    table = swarm.fetchers[0].fetch.table
    while not any(partial.mode is Mode.UNCODED and partial.rows.count for partial in table.partials):
        assert swarm.world.now < 2
        swarm.run(0.002)


def fast(seeders=1, **more):
    swarm = Swarm(SIZE)
    for _ in range(seeders):
        swarm.seeder(link(1000, 0.002, **more))
    swarm.fetcher(link(4000, 0.002, **more))
    until_uncoded(swarm)
    return swarm


@pytest.mark.parametrize("more", [{}, {"loss": 0.02, "reorder": 0.01}])
def test_uncoded_segments_arrive_whole_from_several_sources(more):
    swarm = fast(2, **more)
    swarm.finish()
    fetch = swarm.fetchers[0].fetch
    assert fetch.blocks_received < 1.02 * fetch.blocks_needed


def test_a_slower_source_finishes_what_a_dead_one_began():
    swarm = fast()
    swarm.seeders[0].kill()
    swarm.fetchers[0].share.add_sources([swarm.seeder(link(200)).address])
    assert swarm.finish() < 5


@pytest.mark.parametrize("impostor", [RareForger, Forger])
def test_a_source_that_turns_liar_is_banned_and_the_other_is_not(impostor):
    swarm = fast(2)
    liar = swarm.seeders[0]
    (session,) = liar.host.endpoint.sessions.values()
    session.listener = impostor(session, liar.host.random)
    swarm.finish()
    assert list(swarm.fetchers[0].share.reputation.liars) == [liar.address]


def test_a_slower_path_stays_coded():
    swarm = Swarm(15 * MIB)
    swarm.seeder(link(200, 0.002))
    table = swarm.fetcher(link(200, 0.002)).fetch.table
    for _ in range(50):
        swarm.run(0.01)
        assert not any(partial.mode is Mode.UNCODED for partial in table.partials)


def crowd(mbit, rtt, segments, fetchers=2, loop_lag=1.0):
    """The seeder's copies, the time over that of one copy, and the share of segments that were uncoded."""
    original, swarm = Original(Scenario("crowd", segments * SEGMENT_SIZE, ()), payloads=False), Swarm(0)
    seeder, *others = (swarm.machine(link(mbit, rtt), coder=original.coder) for _ in range(fetchers + 1))
    seeder.host.seed(original.head, original.encoded, original.manifest, original)
    copies, modes, adopt = [Copy(original) for _ in others], Counter(), SegmentTable.adopt
    for machine, copy in zip(others, copies, strict=True):
        machine.host.fetch(original.head.id, copy, [seeder.address], list)
        machine.host.endpoint.wakings.loop_lag = loop_lag
        machine.wake()
    with mock.patch.object(SegmentTable, "adopt", lambda *both: modes.update([both[1].mode]) or adopt(*both)):
        while not all(copy.identical for copy in copies):
            assert swarm.world.now < 30
            swarm.run(0.02)
    size = segments * SEGMENT_SIZE
    return (
        seeder.up.carried / size,
        swarm.world.now / (size / mbit / MBIT),
        modes[Mode.UNCODED] / modes.total(),
    )


@pytest.mark.parametrize(
    ("segments", "loop_lag"), [(40, 1.0), (20, 4.0)], ids=["large", "short of processors"]
)
def test_near_fetchers_trade_uncoded_segments_and_the_seeder_sends_about_one_copy(segments, loop_lag):
    copies, slowdown, uncoded = crowd(500, 0.0005, segments, loop_lag=loop_lag)
    assert copies < 1.3 and slowdown < 1.5 and uncoded > 0.5


@pytest.mark.parametrize(("rtt", "loop_lag"), [(0.0005, 1.0), (0.02, 4.0)], ids=["idle", "distant"])
def test_other_fetchers_trade_check_blocks_however_fast(rtt, loop_lag):
    assert crowd(500, rtt, 8, loop_lag=loop_lag)[2] == 0


def test_a_super_seeder_sends_no_uncoded_segment_that_it_has_not_allowed():
    swarm = Swarm(3 * SEGMENT_SIZE)
    seeder, greedy, _ = swarm.seeder(link(10)), swarm.fetcher(link()), swarm.fetcher(link())
    swarm.run(0.3)
    source = greedy.share.connections[seeder.host.identity].source
    segment = bits.lowest(~source.allowed & ~bits.of(one.index for one in greedy.fetch.table.partials))
    source.send_request(segment, UNCODED, bits.span(0, 100))
    greedy.wake()
    with mock.patch.object(greedy.fetch, "on_blocks", wraps=greedy.fetch.on_blocks) as on_blocks:
        swarm.run(0.5)
    assert segment < 3 and UNCODED not in {call.args[4] for call in on_blocks.call_args_list}


def test_a_segment_that_is_evicted_while_its_blocks_are_queued_spoils_none(monkeypatch):
    monkeypatch.setattr(encoder_cache, "_MOST_BYTES", 1)
    monkeypatch.setattr(encoder_cache, "_TURN", 0.02)
    swarm = Swarm(3 * SEGMENT_SIZE)
    seeder = swarm.seeder(link(400))
    swarm.world.blocked = lambda source, destination: seeder.address not in (source, destination)
    fetchers = [swarm.fetcher(link(400)) for _ in range(2)]
    swarm.finish()
    assert not any(fetcher.share.reputation.liars for fetcher in fetchers)
