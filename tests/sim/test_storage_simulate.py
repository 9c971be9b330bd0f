"""Storage scenarios in virtual time, and the replication that is computed beside them."""

from itertools import combinations

import pytest
from virtual import link

from p2pfountain.errors import InputError, NoProgressError
from p2pfountain.sim.storage.folders import MemoryDestination
from p2pfountain.sim.storage.outcome import Fetch, always_survived
from p2pfountain.sim.storage.replication import Cut, Replicas, cut_levels
from p2pfountain.sim.storage.scenario import Level, Step, StorageScenario
from p2pfountain.sim.storage.simulate import simulate_storage

DATA = (Level("data", 50_000),)


def test_the_same_seed_gives_the_same_json_and_the_top_level_goes_last(command):
    words = "simulate", "priorities", "--size", "100K", "--loss", "2%", "--trials", 1, "--json"
    runs = [
        command.start(*words, "--random-seed", seed, env={"PYTHONHASHSEED": str(number)})
        for number, seed in enumerate((1, 1, 2))
    ]
    first, again, other = (run.finish() for run in runs)
    assert first.code == 0 and first.lines == again.lines != other.lines
    (report,) = first.events
    assert [point["coded"] for point in report["curve"]] == [3, 3, 3, 3, 2, 2, 2, 1, 1, 1, 0, 0, 0]
    assert report["curve"][9]["coded_by_level"] == [1, 0, 0]
    counts = [report[key] for key in ("fetchers", "verified", "partial", "empty", "wrong", "departures")]
    assert counts == [11, 4, 6, 1, 0, 10]
    assert report["stored_bytes"] < report["seeder_upload_ratio"] * 102_400 < 2 * report["stored_bytes"]
    assert abs(report["replicated_bytes"] / report["stored_bytes"] - 1) < 1 / 12


@pytest.mark.parametrize("repair", [True, False])
def test_only_repair_carries_the_data_through_the_rounds(repair):
    scenario = StorageScenario("test", DATA, 5, trials=1, rounds=10, repair=repair)
    outcome = simulate_storage(scenario)
    assert outcome.by_round[1] == ([1], [1]) and outcome.by_round[10].coded == [repair]
    assert always_survived([point.coded[0] for point in outcome.by_loss]) == (2 if repair else None)
    assert (outcome.wrong, outcome.failure) == (0, None)


def test_a_wrong_byte_is_seen(monkeypatch):
    def finish(self):
        self.files = {
            path.decode(): bytes(data[:-1]) + bytes([data[-1] ^ 1]) for path, data in self._staged.items()
        }

    monkeypatch.setattr(MemoryDestination, "finish", finish)
    outcome = simulate_storage(StorageScenario("test", DATA, 5, trials=1))
    assert (outcome.wrong, outcome.verified, outcome.by_loss[0].coded) == (1, 0, [0])
    assert Fetch.judge(reported=[0, 1], written=[0], equal=[0]).wrong


def test_what_scatter_refuses_is_told_in_the_files_words():
    with pytest.raises(InputError, match=r"my\.toml: storage.nodes is 3.*raise storage.redundancy"):
        simulate_storage(StorageScenario("test", DATA, 3, redundancy=1.2, origin="my.toml"))
    with pytest.raises(NoProgressError, match="too little gets through"):
        simulate_storage(StorageScenario("test", DATA, 3, link=link(loss=1)))


def test_replication_at_twice_the_size_is_mirrored_pairs():
    cuts = cut_levels([1000], [1], 2060, 10)
    assert cuts == [Cut(5, 10, 200)] and set(Replicas(cuts, 10).loads.values()) == {200}
    fatal = [pair for pair in combinations(range(10), 2) if not Replicas(cuts, 10).after(Step(pair))]
    assert fatal == [(0, 1), (2, 3), (4, 5), (6, 7), (8, 9)]


def test_replication_favours_levels_as_the_code_does():
    cuts = cut_levels([100, 900], [3, 7], 2000, 12)
    assert cuts == [Cut(1, 6, 100), Cut(5, 8, 180)]
    assert sum(Replicas(cuts, 12).loads.values()) == 2040


def test_replication_is_repaired_only_from_a_living_copy():
    replicas = Replicas(cut_levels([1000], [1], 2000, 4), 4)
    assert replicas.after(Step((0,), 1, repair=True)) == replicas.after(Step((1,), 1, repair=True)) == {0}
    assert replicas.after(Step((4, 5), 2, repair=True)) == set()
