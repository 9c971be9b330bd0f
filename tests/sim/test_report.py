"""The `--report` page, read as text. test_report_browser.py opens it."""

import html
import math
import re
from dataclasses import replace
from random import Random

import pytest

from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.report import chart, page, render
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.referee import Referee
from p2pfountain.sim.swarm.scenario import Group, Lie, Role, Scenario

SIZE = 100 * BLOCK_SIZE
SEEDER = Group("seeder", Role.SEEDER, link=LinkShape(up=SIZE / 2))
FETCHERS = Group("fetcher", Role.FETCHER, 2)


def begun(*groups, size=SIZE, virtual=True, payloads=True):
    referee = Referee(Scenario("test", size, groups), virtual=virtual, payloads=payloads)
    for peer in referee.outcome.peers:
        referee.join(0, peer)
    return referee


def finished(*groups, seconds=4, **options):
    referee = begun(*groups, **options)
    outcome = referee.outcome
    for fetcher in outcome.fetchers:
        referee.finish(seconds, fetcher)
        fetcher.verdict = Verdict.VERIFIED if outcome.payloads else Verdict.DECODED
        fetcher.sources["seeder"] = 125
    referee.seeders_spent(seconds, SIZE * 3 // 2)
    outcome.seconds = seconds
    return outcome


def words(outcome):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", render(outcome).split("<body>")[1])).split())


def test_the_headline_and_figures():
    shown = words(finished(SEEDER, FETCHERS))
    for wanted in (
        "simulated in virtual time 2 fetchers finished in 4 s",
        "Verified 2 of 2",
        "Bandwidth bound 2 s the run took 2.00 times that",
        "Seeder upload 1.50 copies",
        "Wasted blocks 20.0%",
        "fetcher 250 50 20.0%",
    ):
        assert wanted in shown
    assert "real processes" in words(finished(SEEDER, FETCHERS, virtual=False))


def test_without_payloads_nothing_is_called_verified():
    shown = words(finished(SEEDER, FETCHERS, payloads=False))
    assert "Payloads were skipped" in shown and "Decoded 2 of 2" in shown and "Verified" not in shown


def test_the_headline_says_what_went_wrong():
    outcome = finished(SEEDER, FETCHERS)
    first, second = outcome.fetchers
    first.finished_at, first.verdict = None, Verdict.UNFINISHED
    assert "1 of 2 fetchers finished in 4 s 1 fetcher left for good" in words(outcome)
    assert "Did not finish: gave up after 4 s <why>" in words(replace(outcome, failure="<why>"))
    second.verdict = Verdict.DIFFERENT
    assert "1 fetcher got data that differs from the source" in words(outcome)


def test_a_lane_is_level_while_its_peer_is_away_and_drops_at_once():
    referee = begun(Group("one", Role.FETCHER))
    (peer,) = referee.outcome.peers
    referee.progress(2, peer, SIZE // 2)
    referee.leave(2, peer)
    referee.join(6, peer)
    referee.progress(7, peer, SIZE // 4)
    referee.outcome.seconds = 10
    paths = dict(re.findall('<path class="(.*?)" d="(.*?)"', render(referee.outcome)))
    assert paths["held blue"] == "M0 1000 200 500 600 500 700 500 700 750 1000 750V1000z"
    assert (paths["left"], paths["joined"]) == ("M200 0V1000", "M0 500h0M600 500h0")


@pytest.mark.parametrize(
    ("outcome", "wanted"),
    [
        (finished(SEEDER, FETCHERS, size=0, seconds=0), "The data is empty"),
        (finished(SEEDER, FETCHERS, seconds=0), "finished in 0 s"),
        (begun(SEEDER, FETCHERS).outcome, "nobody finished"),
        (begun(FETCHERS).outcome, "no honest seeder"),
        (finished(SEEDER, replace(FETCHERS, lie=Lie.ALWAYS)), "no honest fetcher"),
        (finished(*(replace(group, link=LinkShape()) for group in (SEEDER, FETCHERS))), "set no limit"),
        (Referee(Scenario("test", SIZE, (SEEDER, FETCHERS)), virtual=True).outcome, "not joined"),
    ],
)
def test_degenerate_runs(outcome, wanted):
    assert wanted in words(outcome)
    assert not re.search(r"\b(nan|inf)\b", render(outcome))


def test_a_thousand_restless_peers_fit_in_two_megabytes():
    outcome, random = finished(SEEDER, Group('"' * 500, Role.FETCHER, 999), seconds=100), Random(1)
    progress = [(step / 2, random.randrange(SIZE)) for step in range(200)]
    for peer in outcome.fetchers:
        peer.joins, peer.departures = list(range(100)), [join + 0.5 for join in range(100)]
        peer.progress = progress
    text = render(outcome)
    assert text.count('class="lane"') == 1000 and "only its longest absences" in text
    assert len(text.encode()) < 2_000_000


def test_the_command_writes_the_same_bytes_twice(command, tmp_path):
    runs = [
        command.start(
            "simulate",
            "--size",
            "100K",
            "--fetchers",
            2,
            "--report",
            f"{seed}.html",
            env={"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    ]
    assert [run.finish().code for run in runs] == [0, 0]
    first, second = ((tmp_path / f"{seed}.html").read_bytes() for seed in "12")
    assert first == second and b"2 fetchers finished" in first


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("<a b='\"'>&", "&lt;a b=&#x27;&quot;&#x27;&gt;&amp;"),
        ("\0\n\x1b\x85\u2028\u202e\u2066\udcff", r"\x00\n\x1b\x85\u2028\u202e\u2066\udcff"),
        ("東京 می\u200cشود", "東京 می\u200cشود"),
        ("x" * 5000 + " 17", "x" * 39 + "…" + "x" * 17 + " 17"),
    ],
    ids=["markup", "invisible", "scripts", "long"],
)
def test_names_stay_text(given, shown):
    assert page.name(given) == f"<bdi>{shown}</bdi>"


@pytest.mark.parametrize(
    ("values", "options", "ticks"),
    [
        ([21.3, math.inf], {}, (0, 5, 10, 15, 20, 25)),
        ([0.3], {}, (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)),
        ([2], {"whole": True}, (0, 1, 2)),
        ([], {"whole": True}, (0, 1)),
        ([530], {"low": 215}, (200, 300, 400, 500, 600)),
    ],
)
def test_ticks_are_round(values, options, ticks):
    assert chart.Axis.covering("", values, **options).ticks == pytest.approx(ticks)


def test_thinning_keeps_the_ends_and_the_spikes():
    points = [(at, {333: 9, 777: -9}.get(at, 0)) for at in range(1000)]
    kept = chart.thin(points, 20)
    assert len(kept) <= 20 and {(0, 0), (333, 9), (777, -9), (999, 0)} <= set(kept)
