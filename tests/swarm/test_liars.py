"""Peers that hold the link and lie."""

from dataclasses import replace
from functools import cache

import pytest
from misbehaving import Pusher
from virtual import MIB, Swarm, link

from p2pfountain.files.target.journal import Saved
from p2pfountain.sim.network.memory import MemoryTarget
from p2pfountain.sim.swarm.liars import make_liar, misbehave
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.scenario import Group, Lie, Role, Scenario
from p2pfountain.sim.swarm.simulate import Simulation

SEEDERS = Group("seeder", Role.SEEDER, 10, link(20)), Group("fetcher", Role.FETCHER, 2, link())
FETCHERS = Group("fetcher", Role.FETCHER, 10, link()), Group("seeder", Role.SEEDER, link=link(50))


@cache
def play(groups, lie=None):
    ten, rest = groups
    if lie:
        groups = replace(ten, count=7), replace(ten, name="liar", count=3, lie=lie), rest
    simulation = Simulation(Scenario("liars", 9 * MIB, groups, payloads=False))
    outcome = simulation.run()
    assert outcome.count(Verdict.DECODED) == len(outcome.fetchers), outcome.failure
    shares = [share for actor in simulation.actors for share in actor.machine.host.shares.values()]
    banned = {simulation.at_address[at].group.name for share in shares for at in share.reputation.liars}
    return outcome.seconds, banned


@pytest.mark.parametrize("lie", Lie)
@pytest.mark.parametrize("groups", [SEEDERS, FETCHERS], ids=["seeders", "fetchers"])
def test_three_liars_in_ten(groups, lie):
    seconds, banned = play(groups, lie)
    assert seconds < 2 * play(groups)[0]
    assert banned <= {"liar"}


@pytest.mark.parametrize("lie", [Lie.ALWAYS, Lie.RARELY])
@pytest.mark.parametrize("seed", range(3))
def test_one_liar_against_one_honest_seeder_is_banned(lie, seed):
    swarm = Swarm(9 * MIB, seed)
    liar, _ = swarm.seeder(link(100)), swarm.seeder(link(30))
    make_liar(liar.host, lie)
    fetcher = swarm.fetcher(link(200))
    swarm.finish()
    assert list(fetcher.share.reputation.liars) == [liar.address]


@pytest.mark.parametrize("lie", [Lie.ALWAYS, Lie.RARELY])
@pytest.mark.parametrize("count", [1, 3])
def test_with_liars_alone_the_fetch_ends_and_says_so(lie, count):
    swarm = Swarm(14 * MIB)
    for _ in range(count):
        make_liar(swarm.seeder(link()).host, lie)
    fetcher = swarm.fetcher(link())
    swarm.run(60)
    assert "every source sent false blocks" in str(fetcher.fetch.error)
    assert not fetcher.target.finished
    assert all(data == swarm.source.segment(index) for index, data in fetcher.target.segments.items())


def test_a_neighbour_that_pushes_junk_holds_nobody_up():
    swarm = Swarm(2 * MIB)
    swarm.seeder(link(), upload_limit=1e6)
    for _ in range(3):
        swarm.fetcher(link())
    misbehave(swarm.fetcher(link(), upload_limit=1e6).host, Pusher)
    swarm.fetchers.pop()
    assert swarm.finish() < 6


def test_saved_blocks_that_suffice_once_the_false_ones_are_gone():
    swarm, target = Swarm(MIB), MemoryTarget()
    code = swarm.seeder(link()).share.inventory.code(0)
    count = code.message_blocks + 20
    target.journal.append(0, Saved([(9, 0, 3)], b"x" * 3 * code.block_size))
    target.journal.append(
        0, Saved([(7, 0, count)], code.encoder(swarm.source.data).blocks(7, 0, count).tobytes())
    )
    fetcher = swarm.fetcher(link(), target=target)
    swarm.finish()
    assert fetcher.fetch.blocks_received == 0
