"""`cluster` runs real processes, checks the copies, and cleans up after itself."""

import os
import random
import shutil
import signal
import subprocess
import time

import pytest

from p2pfountain.cli.scenarios.cluster_view import ClusterView
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.processes import files
from p2pfountain.sim.processes.swarm_cluster import run_cluster
from p2pfountain.sim.scenario_file import load_scenario
from p2pfountain.sim.scenario_parts import size_of
from p2pfountain.sim.swarm.outcome import Verdict
from p2pfountain.sim.swarm.referee import Referee
from p2pfountain.sim.swarm.scenario import Group, Lie, Partition, Rejoin, Role, Scenario, Trace

SLOW = ("cluster", "--fetchers", 1, "--size", "8M", "--rate", "50K")
STORING = ("cluster", "storage", "--size", "1K"), "0 nodes lost", range(4, 12)  # it is killing its nodes
SEEDER = Group("seeder", Role.SEEDER)
FETCHER = Group("fetcher", Role.FETCHER)
SHORT = """
version = 1
size = "1M"
patience = 1.5
group = [{ role = "seeder" }, { role = "fetcher" }]
"""
LEVELS = """
storage = { nodes = 4, redundancy = 2.4 }
level = [{ name = "top", size = "10K" }, { size = "90K" }]
"""


def living():
    """The parent of each process that still runs."""
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = map(str.split, table.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


def midway(command, words=SLOW, sign="fetched", counts=(2,)):
    """A cluster at work, its supervisor and its peers."""
    cluster = command.start(*words)
    cluster.wait_for_message(sign)
    parents = living()
    (supervisor,) = (pid for pid, parent in parents.items() if parent == cluster.process.pid)
    peers = [pid for pid, parent in parents.items() if parent == supervisor]
    assert len(peers) in counts and list(command.temporary.iterdir())
    return cluster, supervisor, peers


def assert_nothing_left(command, processes=(), patience=0):
    deadline = time.monotonic() + patience
    while left := [*command.temporary.iterdir(), *living().keys() & processes]:
        assert time.monotonic() < deadline, left
        time.sleep(0.02)


async def play(size, *groups, **settings):
    return await run_cluster(Referee(Scenario("test", size, groups, **settings), virtual=False))


def test_report(command):
    cluster = command.run("cluster", "--fetchers", 2, "--size", "1M", "--loss", "5%", "--json")
    assert (cluster.code, cluster.messages) == (0, [])
    (report,) = cluster.events
    assert (report["fetchers"], report["verified"], report["departures"]) == (2, 2, 0)
    assert report["seconds"] > report["bound_seconds"] and report["seeder_upload_ratio"] > 0.5
    assert_nothing_left(command)


def test_a_users_folder(command, tmp_path):
    data = random.Random(1).randbytes(100_000)
    (tmp_path / "-mine/empty").mkdir(parents=True)
    (tmp_path / "-mine/file").write_bytes(data)
    cluster = command.run("cluster", "--fetchers", 1, "--file=-mine")
    assert (cluster.code, cluster.lines[0]) == (0, "Verified byte for byte: 1 of 1 copies.")
    assert size_of(tmp_path / "-mine") == len(data)


async def test_peers_are_killed_and_come_back():
    link = LinkShape(up=1e6, rtt=0.01)
    seeder = Group("seeder", Role.SEEDER, 1, link, lifetime=Trace((0.3,)), downtime=Trace((0.1,)))
    late = Group("late", Role.SEEDER, start=0.8, link=LinkShape(up=2e7))
    forgetful = Group(
        "fetcher", Role.FETCHER, lifetime=Trace((0.7,)), downtime=Trace((0.1,)), rejoin=Rejoin.WITHOUT_WORK
    )
    outcome = await play(1 << 20, seeder, late, forgetful)
    first, _, fetcher = outcome.peers
    assert len(first.joins) > 1 and fetcher.departures and fetcher.verdict is Verdict.VERIFIED
    assert fetcher.sources["late"] and fetcher.blocks_wasted


async def test_a_partition_holds_a_fetcher_back_and_then_it_leaves_by_itself():
    leaver = Group("leaver", Role.FETCHER, leaves_when_done=True)
    cut = Partition(frozenset({"fetcher"}), 0, 1.0)
    outcome = await play(100_000, SEEDER, leaver, FETCHER, partitions=(cut,))
    assert outcome.count(Verdict.VERIFIED) == 2
    assert len(outcome.peers[1].departures) == 1 and outcome.peers[2].finished_at > 1.0


async def test_a_liar_gives_no_copy():
    outcome = await play(100_000, Group("liar", Role.SEEDER, lie=Lie.ALWAYS), FETCHER)
    assert "false blocks" in outcome.failure and outcome.count(Verdict.UNFINISHED) == 1


def test_seeders_that_leave_too_soon_end_it_with_3(command, tmp_path):
    (tmp_path / "short.toml").write_text(SHORT)
    cluster = command.run("cluster", "short.toml", "--rate", "1M", "--seeders-leave-after", 0.5, "--json")
    report, error = cluster.events
    assert cluster.code == 3 and "no peer with a whole copy" in error["message"]
    assert (report["verified"], report["departures"]) == (0, 1)
    assert 0.5 <= report["seeder_upload_ratio"] < 1
    assert_nothing_left(command)


@pytest.mark.parametrize(
    ("send", "number", "code"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGTERM, 130), (os.killpg, signal.SIGKILL, -9)],
)
def test_stopping_it_midway_leaves_nothing(command, send, number, code):
    cluster, supervisor, peers = midway(command)
    send(cluster.process.pid, number)
    assert cluster.finish().code == code
    assert "Traceback" not in cluster.stderr
    assert_nothing_left(command, [supervisor, *peers], patience=30 if number == signal.SIGKILL else 0)


def test_a_peer_that_dies_unasked_ends_the_run(command):
    cluster, supervisor, peers = midway(command)
    os.kill(peers[0], signal.SIGKILL)
    assert cluster.finish().code == 1 and "killed by signal 9" in cluster.messages[-1]
    assert_nothing_left(command, [supervisor, *peers])


@pytest.mark.parametrize(
    ("arguments", "code", "mention"),
    [
        (["--file", "absent"], 2, "absent"),
        (["--fetchers", 100], 2, "simulate"),
        (["--size", "1000000T"], 4, "TMPDIR"),
    ],
)
def test_refusals(command, arguments, code, mention):
    cluster = command.run("cluster", *arguments, "--json")
    assert cluster.code == code
    assert mention in cluster.events[-1]["message"]
    assert_nothing_left(command)


def test_the_table_fits_its_window_and_keeps_names_as_text(capsys, monkeypatch):
    monkeypatch.setattr("p2pfountain.cli.scenarios.cluster_view.on_terminal", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setenv("LINES", "10")
    scenario = Scenario("test", 1, (Group("[b]\x1b", Role.FETCHER, 30),))
    with ClusterView() as view:
        view.update(0.0, Referee(scenario, virtual=False).outcome)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) < 10 and max(map(len, lines)) <= 60
    assert lines[1].startswith("[b]") and "\x1b" not in lines[1] and "and 24 more" in lines[-2]


async def test_the_comparison_sees_a_wrong_byte_and_a_wrong_length(tmp_path):
    data = bytes(3 << 20)
    (tmp_path / "source").write_bytes(data)
    for copy in (data, data[:-1] + b"x", data[: 2 << 20], data + b"\0"):
        (tmp_path / "copy").write_bytes(copy)
        assert await files.identical(tmp_path / "source", tmp_path / "copy") == (copy == data)


async def test_the_comparison_of_folders(tmp_path):
    source, copy = tmp_path / "source", tmp_path / "copy"
    (source / "inner").mkdir(parents=True)
    (source / "inner/file").write_text("right")
    shutil.copytree(source, copy)
    assert await files.identical(source, copy)
    (copy / "inner/file").write_text("wrong")
    assert not await files.identical(source, copy)
    (copy / "inner/file").unlink()
    assert not await files.identical(source, copy)


def test_levels_go_with_the_nodes_and_repair_runs(command, tmp_path):
    # At once, because each spends its time waiting for dead nodes.
    (tmp_path / "levels.toml").write_text(LEVELS)
    (tmp_path / "rounds.toml").write_text('size = "50K"\nstorage = { nodes = 3, redundancy = 4, rounds = 1 }')
    runs = [command.start("cluster", name, "--rtt", 2, "--json") for name in ("levels.toml", "rounds.toml")]
    assert [(run.finish().code, run.messages) for run in runs] == [(0, [])] * 2
    (levels,), (rounds,) = (run.events for run in runs)
    assert [point["coded_by_level"] for point in levels["curve"]] == [[1, 1]] * 2 + [[1, 0]] * 2 + [[0, 0]]
    counts = [levels[key] for key in ("fetchers", "verified", "partial", "wrong", "departures")]
    assert counts == [4, 2, 2, 0, 3]
    assert levels["seeder_upload_ratio"] > 2.4
    # The last node left is the one that the round added, so it has only what repair gave it.
    assert load_scenario(str(tmp_path / "rounds.toml")).steps(0)[-1].lost == (3,)
    assert [point["coded"] for point in rounds["rounds"] + rounds["curve"]] == [1, 1, 1, 1, 1, 0]
    assert_nothing_left(command)


def test_ctrl_c_in_a_storage_run_leaves_nothing(command):
    cluster, supervisor, nodes = midway(command, *STORING)
    os.killpg(cluster.process.pid, signal.SIGINT)
    assert cluster.finish().code == 130 and "Traceback" not in cluster.stderr
    assert_nothing_left(command, [supervisor, *nodes])


def test_the_nodes_end_even_if_their_supervisor_is_killed(command):
    cluster, supervisor, nodes = midway(command, *STORING)
    os.kill(supervisor, signal.SIGKILL)
    assert cluster.finish().code == 1 and "has ended" in cluster.messages[-1]
    assert_nothing_left(command, nodes, patience=30)
