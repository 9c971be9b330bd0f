"""What congestion control makes of different paths, in virtual time."""

import pytest
from paths import Path
from virtual import MBIT, MIB, Swarm, link


@pytest.mark.parametrize(
    ("mbit", "rtt", "more"),
    [
        (2, 0.005, {"loss": 0.01}),
        (10, 0.6, {"loss": 0.05}),
        (20, 0.04, {"loss": 0.2}),
        (20, 0.04, {"loss": 0.05, "burst": 8}),
        (200, 0.005, {}),
    ],
)
def test_the_path_is_filled(mbit, rtt, more):
    seconds = 18 if "burst" in more else None  # One burst can cost a second, so it takes many to average out.
    assert Path(mbit, rtt, **more).settled(seconds).use > 0.85


@pytest.mark.parametrize("more", [{"queue": 0.005}, {"queue": 0.02, "policed": True}])
@pytest.mark.parametrize(("mbit", "rtt"), [(10, 0.04), (50, 0.01)])
def test_a_short_queue_or_a_policer_is_not_flooded(mbit, rtt, more):
    path = Path(mbit, rtt, **more).settled(4)
    assert path.dropped < 0.05
    assert path.use > 0.85


@pytest.mark.parametrize(("mbit", "rtt"), [(10, 0.04), (100, 0.04), (300, 0.002)])
def test_a_sender_whose_timers_tick_as_on_windows_keeps_its_speed(mbit, rtt):
    assert Path(mbit, rtt, tick=0.0156).settled().use > 0.9 * 0.94  # headers take the other 6%


def test_a_deep_queue_gains_at_most_a_round_trip():
    assert Path(20, 0.04, queue=5).settled(6).waits[-1] < 0.04


def test_two_transfers_share():
    path = Path(10, 0.04, queue=0.08)
    path.run(3)
    path.add_transfer()
    path.run(5)
    first, second = path.measure(15).goodputs
    assert 0.4 < first / (first + second) < 0.6


def test_the_rate_follows_a_tenfold_fall_and_its_end():
    path = Path(50, 0.1)
    path.run(3)
    path.bottleneck.rate = 5 * MBIT
    path.run(2)
    assert path.measure(2).dropped < 0.05
    assert path.use > 0.8
    path.bottleneck.rate = 50 * MBIT
    path.run(4)
    assert path.measure(1).use > 0.85


def test_many_sessions_take_turns_on_one_link():
    swarm = Swarm(4 * MIB)
    seeder = swarm.seeder(link(50))
    seeder.share.super_seeding.add = lambda *arguments: False
    swarm.world.blocked = lambda source, destination: seeder.address not in (source, destination)
    fetchers = [swarm.fetcher(link()) for _ in range(40)]
    swarm.run(6)
    got = [fetcher.fetch.useful_bytes for fetcher in fetchers]
    assert min(got) > 0.7 * max(got)
    assert sum(got) > 0.8 * 6 * 50 * MBIT
    assert seeder.up.overflowed < 0.05 * seeder.up.offered
