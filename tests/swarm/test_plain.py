"""Message blocks as they are, on a very fast path."""

import pytest
from virtual import MIB, Swarm, link

from p2pfountain.sim.swarm.liars import Forger, RareForger
from p2pfountain.swarm.download.partial import Mode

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
