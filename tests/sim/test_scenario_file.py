import re
from dataclasses import replace
from pathlib import Path

import pytest

from p2pfountain.errors import InputError
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.scenario_file import load_scenario, shipped_names
from p2pfountain.sim.swarm.scenario import Group, Lie, Partition, Rejoin, Role, Scenario, Trace, Weibull

MANUAL = (Path(__file__).parents[2] / "docs/reference/scenarios.md").read_text()
FETCHER = '[[group]]\nrole = "fetcher"\n'
LEAST = f"size = 1\n{FETCHER}"


def test_the_manuals_example(load):
    scenario = load(re.search("```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    seeder, _, homes = scenario.groups
    assert seeder == Group("seeder", Role.SEEDER, link=LinkShape(6_250_000, 6_250_000, rtt=0.04))
    assert homes.link == replace(seeder.link, up=1_250_000, loss=0.01)
    assert (homes.arrival_rate, homes.lifetime, homes.downtime) == (0.5, Weibull(60, 0.6), Weibull(2))
    assert scenario.partitions == (Partition(frozenset({"homes"}), 3, 5),)


def test_every_other_field(load, tmp_path):
    (tmp_path / "data").write_bytes(b"12345")
    (tmp_path / "t.csv").write_text("on,off\n3,4\n")
    scenario = load("""
        name = "all\u00a0\u200d"
        file = "data"
        seeders_leave_after = 0
        patience = 5
        time_limit = "1h"
        random_seed = 7
        payloads = false
        [[group]]
        role = "fetcher"
        count = 2
        start = 1
        spread = "500ms"
        lifetime = { trace = "t.csv", column = "off" }
        downtime = { fixed = 2 }
        rejoin = "without-work"
        leaves_when_done = true
        [group.link]
        rate = 9
        down = 8
        queue = "1s"
        policed = true
        rtt = 0
        jitter = 2
        loss = 0.1
        burst = 3
        reorder = 0.2
        duplicate = 0.3
        mtu = 1280
        [[group]]
        role = "seeder"
        lie = "rarely"
    """)
    link = LinkShape(9, 8, 1, True, 0, 0.002, 0.1, 3, 0.2, 0.3, 1280)
    groups = (
        Group(
            "fetcher",
            Role.FETCHER,
            2,
            link,
            1,
            0.5,
            None,
            Trace((4,)),
            Trace((2,)),
            Rejoin.WITHOUT_WORK,
            True,
        ),
        Group("seeder", Role.SEEDER, lie=Lie.RARELY),
    )
    assert scenario == Scenario("all\u00a0\u200d", 5, groups, tmp_path / "data", (), 0, 5, 3600, 7, False)


def test_shipped_scenarios_are_small_and_in_the_manual():
    assert shipped_names() == ["churn", "flash-crowd", "liars", "lossy", "orphan", "partition"]
    for name in shipped_names():
        assert sum(group.count for group in load_scenario(name).groups) <= 9
        assert f"| `{name}` |" in MANUAL
    with pytest.raises(InputError, match=r"Did you mean 'churn'.*flash-crowd, liars"):
        load_scenario("chrun")


def test_a_file_hides_a_shipped_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("churn").mkdir()
    Path("lossy").write_text(LEAST)
    assert (load_scenario("churn").size, load_scenario("lossy").size) == (16 << 20, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version = 2\nnovelty = 1", "version is 2.*Upgrade"),
        (FETCHER, "size is missing"),
        ('file = "x"\n' + LEAST, "size cannot go with file"),
        ('file = "x"\n' + FETCHER, "file cannot be used: cannot read"),
        ("size = 1\n[group]", "double brackets"),
        (LEAST + "patience = 3", "patience .*Move it above"),
        (LEAST + 'lie = "always"', "no honest fetcher"),
        (LEAST + FETCHER, r"group\[2\].name repeats"),
        (f'{LEAST}count = 2\n{FETCHER}name = "fetcher 2"', "a peer of another group"),
        (f'{LEAST}count = 10000\n{FETCHER}name = "b"', "10,001 peers"),
        (LEAST + 'name = "a\\nb"', "no control characters"),
        (LEAST + 'link = "dls"\n[links.dsl]', "Did you mean 'dsl'"),
        (LEAST + "link = { loss = 5 }", r"group\[1\].link.loss cannot be 5.*0 to 1"),
        (LEAST + "spread = 1\narrival_rate = 1", "only one"),
        (LEAST + "downtime = 1", "Add a lifetime"),
        (LEAST + "lifetime = {}", "mean, fixed and trace"),
        (LEAST + "lifetime = { fixed = 1, shape = 2 }", "only with mean"),
        (LEAST + 'lifetime = { trace = "no.csv" }', "lifetime.trace .*no.csv"),
        (LEAST + '[[partition]]\ngroups = ["x"]', "'x', which is no group.*'fetcher'"),
        (LEAST + '[[partition]]\ngroups = ["fetcher"]', "cuts nobody off"),
        (f'{LEAST}{FETCHER}name = "b"\n[[partition]]\ngroups = "b"\nend = 0', "end must be after"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_what_is_allowed(load, text, words):
    with pytest.raises(InputError, match=rf"my\.toml: .*{words}"):
        load(text)
