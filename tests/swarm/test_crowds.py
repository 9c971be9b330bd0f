"""Many fetchers, in virtual time."""

from dataclasses import replace

import pytest
from virtual import MIB, Swarm, link

from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.sim.scenario_file import load_scenario, shipped_names
from p2pfountain.sim.swarm.liars import Impostor, misbehave
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.scenario import Group, Partition, Role, Scenario, Weibull
from p2pfountain.sim.swarm.simulate import Simulation, simulate
from p2pfountain.swarm import messages


def crowd(size, fetchers, loss=0.0, lifetime=None, **more):
    groups = (
        Group("seeder", Role.SEEDER, link=link(50, loss=loss)),
        Group("fetcher", Role.FETCHER, fetchers, link(100, loss=loss), lifetime=lifetime),
    )
    return Scenario("crowd", size, groups, payloads=False, **more)


def finished(scenario):
    outcome = simulate(scenario)
    assert outcome.count(Verdict.DECODED) == len(outcome.fetchers), outcome.failure
    return outcome


@pytest.mark.parametrize(("fetchers", "loss"), [(4, 0), (8, 0.02)])
def test_the_seeder_leaves_after_little_more_than_one_copy(fetchers, loss):
    outcome = finished(crowd(24 * MIB, fetchers, loss, seeders_leave_after=1.15 / (1 - loss)))
    assert outcome.seconds < 1.5 * outcome.bound
    assert outcome.wasted_share < 0.02


@pytest.mark.parametrize("loss", [0, 0.1])
def test_ten_slices_of_one_segment_add_up(loss):
    swarm, each = Swarm(SEGMENT_SIZE), round(0.105 * 4096)
    seeder = swarm.seeder(link())

    class Stingy(Impostor):
        given = 0

        def on_message(self, now, message):
            kind, arguments = messages.read(message)
            if kind is messages.Kind.CREDIT:
                count = min(arguments[1], each - self.given)
                self.given += count
                message = messages.credit(arguments[0], count)
            super().on_message(now, message)

    # Apart at first, so that each holds its own slice and nothing else when the seeder goes.
    misbehave(seeder.host, Stingy)
    seeder.share.super_seeding.add = lambda *arguments: False
    swarm.world.blocked = lambda source, destination: seeder.address not in (source, destination)
    fetchers = [swarm.fetcher(link()) for _ in range(10)]
    swarm.run(1)
    assert [fetcher.fetch.blocks_received for fetcher in fetchers] == [each] * 10
    seeder.kill()
    swarm.world.blocked = None
    for fetcher in fetchers:
        fetcher.down.__init__(link(loss=loss), fetcher.down.rate, swarm.world.random)
        fetcher.share.add_sources(other.address for other in fetchers[:2] if other is not fetcher)
        fetcher.wake()
    assert swarm.finish() < 5


def test_churn_wastes_little():
    calm = finished(crowd(8 * MIB, 20))
    outcome = finished(crowd(8 * MIB, 20, lifetime=Weibull(calm.seconds / 2)))
    assert outcome.departures > 20
    assert outcome.wasted_share < 0.05


def test_fetchers_that_cannot_reach_each_other_are_all_served():
    scenario = crowd(10 * MIB, 1)
    seeder, fetcher = scenario.groups
    names = ["one", "two", "three"]

    simulation = Simulation(
        replace(scenario, groups=(seeder, *(replace(fetcher, name=name) for name in names)))
    )
    hub = simulation.seeders[0].address
    simulation.world.blocked = lambda source, destination: hub not in (source, destination)
    outcome = simulation.run()
    assert outcome.count(Verdict.DECODED) == 3
    assert outcome.seconds < 1.3 * 3 * outcome.bound


def test_a_slow_fetcher_holds_up_no_other():
    scenario = crowd(10 * MIB, 4)
    slow = Group("slow", Role.FETCHER, link=link(1))
    outcome = simulate(replace(scenario, groups=(slow, *scenario.groups), time_limit=8))
    assert max(fetcher.finished_at for fetcher in outcome.fetchers[1:]) < 2 * finished(scenario).seconds


def test_a_partition_heals():
    scenario = crowd(10 * MIB, 3)
    far = replace(scenario.groups[1], name="far")
    outcome = finished(
        replace(
            scenario, groups=(*scenario.groups, far), partitions=(Partition(frozenset({"far"}), 0.7, 30),)
        )
    )
    assert outcome.seconds < 36


@pytest.mark.parametrize("name", shipped_names())
def test_each_shipped_scenario_finishes(name):
    assert finished(replace(load_scenario(name), payloads=False)).seconds < 25
