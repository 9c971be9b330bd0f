"""Message blocks as they are, on a very fast path."""

from random import Random

import pytest
from virtual import MIB, Swarm, link

from p2pfountain.kernels import packets
from p2pfountain.sim.swarm.liars import make_liar
from p2pfountain.sim.swarm.scenario import Lie

SIZE = 40 * MIB + 17


def until_plain(swarm):
    """Run until a plain segment is partly in."""
    schedule = swarm.fetchers[0].download.schedule
    while not any(partial.plain and partial.rows.count for partial in schedule.open.values()):
        assert swarm.world.now < 2
        swarm.run(0.002)


def fast(seeders=1, **more):
    swarm = Swarm(SIZE)
    for _ in range(seeders):
        swarm.seeder(link(1000, 0.002, **more))
    swarm.fetcher(link(4000, 0.002, **more))
    until_plain(swarm)
    return swarm


@pytest.mark.parametrize("more", [{}, {"loss": 0.02, "reorder": 0.01}])
def test_plain_segments_arrive_whole_from_several_sources(more):
    swarm = fast(2, **more)
    swarm.finish()
    download = swarm.fetchers[0].download
    assert download.blocks_received < 1.02 * download.blocks_needed


def test_a_slower_source_finishes_what_a_dead_one_began():
    swarm = fast()
    swarm.seeders[0].kill()
    swarm.fetchers[0].share.add_sources([swarm.seeder(link(200)).address])
    assert swarm.finish() < 5


def test_a_source_that_turns_liar_spoils_nothing():
    swarm = fast(2)
    liar = swarm.seeders[0]
    make_liar(liar.host, Lie.RARELY)
    for peer in liar.share.peers.values():
        peer.__class__ = liar.host.peer_type
    swarm.finish()
    assert list(swarm.fetchers[0].share.neighbours.liars) in ([liar.address], [])


def test_a_slower_path_stays_coded():
    swarm = Swarm(15 * MIB)
    swarm.seeder(link(200, 0.002))
    schedule = swarm.fetcher(link(200, 0.002)).download.schedule
    for _ in range(50):
        swarm.run(0.01)
        assert not any(partial.plain for partial in schedule.open.values())


def test_spread_agrees_with_its_twin():
    blocks = memoryview(Random(1).randbytes(5 * 7))
    ours, twin = memoryview(bytearray(47)), memoryview(bytearray(47))
    packets.spread(blocks, 7, ours, 10)
    packets.plain_spread(blocks, 7, twin, 10)
    assert ours == twin
    with pytest.raises(ValueError, match=r"fit|structure"):
        packets.spread(blocks, 7, ours[:-1], 10)
