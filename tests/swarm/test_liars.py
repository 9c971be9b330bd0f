"""Peers that hold the link and lie."""

from dataclasses import replace
from functools import cache

import pytest
from virtual import MIB, Swarm, link

from p2pfountain.sim.liars import make_liar
from p2pfountain.sim.outcome import Verdict
from p2pfountain.sim.scenario import Group, Lie, Role, Scenario
from p2pfountain.sim.simulate import Simulation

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
    banned = {simulation.at_address[at].group.name for share in shares for at in share.neighbours.liars}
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
    assert list(fetcher.share.neighbours.liars) == [liar.address]


@pytest.mark.parametrize("lie", [Lie.ALWAYS, Lie.RARELY])
@pytest.mark.parametrize("count", [1, 3])
def test_with_liars_alone_the_fetch_ends_and_says_so(lie, count):
    swarm = Swarm(14 * MIB)
    for _ in range(count):
        make_liar(swarm.seeder(link()).host, lie)
    fetcher = swarm.fetcher(link())
    swarm.run(60)
    assert "every source sent false blocks" in str(fetcher.download.error)
    assert not fetcher.target.finished
    assert all(data == swarm.source.segment(index) for index, data in fetcher.target.segments.items())
