"""`simulate`: the scenario runner in virtual time, and its command."""

from dataclasses import replace

import pytest
from virtual import MIB, link

from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.scenario import Group, Lie, Partition, Rejoin, Role, Scenario, Trace, Weibull
from p2pfountain.sim.swarm.simulate import simulate
from p2pfountain.sim.swarm.timetable import members

SEEDER = Group("seeder", Role.SEEDER, link=link(20))
FETCHER = Group("fetcher", Role.FETCHER, link=link(20))


def run(*groups, size=MIB, **more):
    return simulate(Scenario("test", size, groups, **more))


def test_the_same_seed_gives_the_same_bytes_of_json(command):
    words = ["simulate", "--json", "--size=1M", "--rate=10Mbit", "--loss=5%", "--lifetime=1", "--random-seed"]
    runs = [
        command.start(*words, seed, env={"PYTHONHASHSEED": str(number)})
        for number, seed in enumerate((7, 7, 8))
    ]
    first, again, other = (started.finish() for started in runs)
    assert first.lines == again.lines != other.lines
    (report,) = first.events
    assert (report["event"], report["fetchers"], report["verified"]) == ("report", 4, 4)
    assert report["departures"] > 0


def test_a_run_that_cannot_finish_says_why_and_exits_with_3(command, tmp_path):
    done = command.run("simulate", "--size=2M", "--seeders-leave-after=0.5", "--json", "--report=page.html")
    report, error = done.events
    assert done.code == 3
    assert report["verified"] == 0
    assert "4 of 4 fetchers did not finish" in error["message"]
    assert "no peer with a whole copy is left" in error["message"]
    assert (tmp_path / "page.html").exists()


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("--loss 5", 2, "from 0 to 1"),
        ("--rtt nan", 2, "from 0 to 10,000"),
        ("--downtime 1", 2, "needs --lifetime"),
        ("--size 1M --file x", 2, "not both"),
        ("--size 1T", 2, "the limit is"),
        ("--report nowhere/page.html", 4, "its folder does not exist"),
    ],
)
def test_a_bad_flag_is_refused_before_the_run(command, words, code, message):
    done = command.run("simulate", *words.split())
    assert done.code == code
    assert message in done.stderr
    assert not done.lines


def test_a_thin_run_takes_the_same_time_and_is_not_called_verified():
    groups = SEEDER, replace(FETCHER, count=2)
    full, thin = run(*groups, size=6 * MIB, payloads=True), run(*groups, size=6 * MIB, payloads=False)
    assert (full.count(Verdict.VERIFIED), full.count(Verdict.DECODED)) == (2, 0)
    assert (thin.count(Verdict.VERIFIED), thin.count(Verdict.DECODED)) == (0, 2)
    assert thin.seconds == pytest.approx(full.seconds, rel=0.03)
    assert full.bound < full.seconds


@pytest.mark.parametrize("payloads", [True, False])
def test_a_folder_with_a_coded_manifest(tmp_path, payloads):
    for number in range(200):
        (tmp_path / f"file {number}").write_bytes(bytes([number]) * 100)
    outcome = run(SEEDER, FETCHER, size=20_000, file=tmp_path, payloads=payloads)
    assert outcome.count(Verdict.VERIFIED if payloads else Verdict.DECODED) == 1


def test_an_empty_share():
    assert run(SEEDER, FETCHER, size=0).count(Verdict.VERIFIED) == 1


def test_a_partition_holds_the_fetch_until_it_ends():
    outcome = run(SEEDER, FETCHER, partitions=(Partition(frozenset({"seeder"}), 0.3, 40),))
    assert 40 < outcome.seconds < 44
    assert not outcome.failure


def test_saved_work_decides_whether_short_sessions_ever_finish():
    fetcher = replace(FETCHER, link=link(100), lifetime=Trace((0.9,)))
    seeder = replace(SEEDER, link=link(100))
    assert not run(seeder, fetcher, size=12 * MIB, payloads=False).failure
    forgetful = replace(fetcher, rejoin=Rejoin.WITHOUT_WORK)
    assert "without their work" in run(seeder, forgetful, size=12 * MIB, patience=3, payloads=False).failure


def test_a_seeder_that_is_long_away_is_waited_for():
    seeder = replace(SEEDER, lifetime=Trace((3,)), downtime=Trace((50,)))
    outcome = run(seeder, FETCHER, size=8 * MIB, payloads=False)
    assert not outcome.failure
    assert outcome.seconds > 50


@pytest.mark.parametrize(
    ("groups", "more", "reason"),
    [
        ((FETCHER,), {}, "no peer with a whole copy"),
        ((replace(SEEDER, lie=Lie.ALWAYS), FETCHER), {}, "every source sent false blocks"),
        ((replace(SEEDER, lie=Lie.HOLDINGS), FETCHER), {}, "lies"),
        ((SEEDER, FETCHER), {"partitions": (Partition(frozenset({"seeder"}), 0),)}, "partition"),
        ((SEEDER, replace(FETCHER, link=link(mtu=1000))), {}, "mtu"),
        ((SEEDER, replace(FETCHER, lifetime=Trace((0.1,)), rejoin=Rejoin.NEVER)), {}, "left for good"),
        ((SEEDER, FETCHER), {"time_limit": 0.2}, "time limit"),
    ],
)
def test_each_obstacle_is_named(groups, more, reason):
    assert reason in run(*groups, **more).failure


def test_arrivals_and_lengths_follow_their_distributions():
    crowd = replace(FETCHER, name="crowd", count=2000, start=5, spread=2, lifetime=Weibull(10, 0.6))
    stream = replace(FETCHER, name="stream", count=2000, arrival_rate=4, lifetime=Weibull(10))
    planned = members(Scenario("test", 1, (crowd, stream)))
    assert all(5 <= member.arrival <= 7 for member in planned[:2000])
    assert planned[-1].arrival == pytest.approx(500, rel=0.1)
    for group, median in ((planned[:2000], 3.6), (planned[2000:], 6.9)):
        lengths = sorted(leave - join for join, leave in (next(member.sessions()) for member in group))
        assert sum(lengths) / 2000 == pytest.approx(10, rel=0.1)
        assert lengths[1000] == pytest.approx(median, rel=0.1)
