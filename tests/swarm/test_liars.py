"""Peers that hold the link and lie."""

from dataclasses import replace
from functools import cache
from unittest import mock

import pytest
from misbehaving import Pusher
from virtual import MIB, Swarm, link

from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.sim.network.memory import MemoryTarget
from p2pfountain.sim.swarm.liars import make_liar, misbehave
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.scenario import Group, Lie, Role, Scenario
from p2pfountain.sim.swarm.simulate import Simulation
from p2pfountain.swarm.download.partial import Partial

LIARS = {"liar 1", "liar 2", "liar 3"}
SEEDERS = Group("seeder", Role.SEEDER, 10, link(20)), Group("fetcher", Role.FETCHER, 2, link())
FETCHERS = Group("fetcher", Role.FETCHER, 10, link()), Group("seeder", Role.SEEDER, link=link(50))


@cache
def play(groups, lie=None):
    """The seconds taken, and by honest fetcher: whom it banned, and who encoded false blocks for it."""
    ten, rest = groups
    if lie:
        groups = replace(ten, count=7), replace(ten, name="liar", count=3, lie=lie), rest
    simulation = Simulation(Scenario("liars", 9 * MIB, groups, payloads=False))
    original, forgers, receive = simulation.original, set(), Partial.receive
    encoder = cache(
        lambda index: original.coder.code(original.manifest.segments[index]).encoder(original.segments[index])
    )

    def checked(partial, source, forwarded, stream, position, count, blocks):
        receipt = receive(partial, source, forwarded, stream, position, count, blocks)
        true = encoder(partial.index).blocks(stream, position, count).tobytes()
        if receipt.new and not forwarded and original.coder.rows(partial.code, blocks) != true:
            forgers.add((source._inventory, source.address))
        return receipt

    with mock.patch.object(Partial, "receive", checked):
        outcome = simulation.run()
    assert outcome.count(Verdict.DECODED) == len(outcome.fetchers), outcome.failure
    names = {address: actor.record.member.name for address, actor in simulation.at_address.items()}
    verdicts = [
        (
            {names[address] for address in share.reputation.liars},
            {names[address] for victim, address in forgers if victim is share.inventory},
        )
        for actor in simulation.actors
        for share in actor.machine.host.shares.values()
        if actor.group.name == "fetcher"
    ]
    return outcome.seconds, verdicts


@pytest.mark.parametrize("lie", Lie)
@pytest.mark.parametrize("groups", [SEEDERS, FETCHERS], ids=["seeders", "fetchers"])
def test_three_liars_in_ten_cost_less_than_twice_the_time(groups, lie):
    assert play(groups, lie)[0] < 2 * play(groups)[0]


def test_every_fetcher_bans_each_seeder_that_always_lies():
    assert play(SEEDERS, Lie.ALWAYS)[1] == [(LIARS, LIARS)] * 2


def test_fetchers_that_always_lie_are_each_banned_by_those_they_encoded_for():
    verdicts = play(FETCHERS, Lie.ALWAYS)[1]
    assert all(forgers <= banned for banned, forgers in verdicts)  # False audit replies prove others.
    assert set().union(*(banned for banned, _ in verdicts)) == LIARS


@pytest.mark.parametrize("groups", [SEEDERS, FETCHERS], ids=["seeders", "fetchers"])
def test_a_rare_liar_is_banned_exactly_where_a_block_that_it_encoded_was_false(groups):
    verdicts = play(groups, Lie.RARELY)[1]
    assert all(banned == forgers for banned, forgers in verdicts)
    assert groups is FETCHERS or all(forgers for _, forgers in verdicts)


@pytest.mark.parametrize("lie", [None, Lie.HOLDINGS])
@pytest.mark.parametrize("groups", [SEEDERS, FETCHERS], ids=["seeders", "fetchers"])
def test_nobody_is_banned_without_a_false_block(groups, lie):
    assert not any(banned for banned, _ in (play(groups, lie) if lie else play(groups))[1])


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
