"""Storage scenarios as people write them, and the flags that change them."""

import re
from pathlib import Path

import pytest

from p2pfountain.cli import main
from p2pfountain.errors import InputError
from p2pfountain.sim.scenario_file import load_scenario, shipped_names
from p2pfountain.sim.storage.scenario import Level

MANUAL = (Path(__file__).parents[2] / "docs/reference/scenarios-storage.md").read_text()
NODES = "[storage]\nnodes = 5\n"
LEAST = f"size = 1\n{NODES}"
LEVEL = "[[level]]\nsize = 1\n"


def test_the_manuals_example(load):
    scenario = load(re.search("```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert scenario.levels == (Level("index", 102_400), Level("level 2", 921_600))
    assert (scenario.code, scenario.redundancy, scenario.link.rtt) == ("plc", 2.5, 0.02)
    assert (scenario.nodes, scenario.rounds, scenario.replaced, scenario.repair) == (12, 3, 3, True)
    assert scenario.resized(1001).sizes == [100, 901]


def test_shipped_scenarios_are_in_the_manual():
    assert shipped_names(storage=True) == ["priorities", "repair", "storage"]
    for name in shipped_names(storage=True):
        assert load_scenario(name).name == name and f"| `{name}` |" in MANUAL


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("size = 1\n[storge]", "storge is not a known key. Did you mean 'storage'"),
        (LEVEL, "storage.nodes is missing.*3 to 256"),
        ("size = 1\n[storage]\nnodes = 2", "storage.nodes cannot be 2.*3 to 256"),
        (NODES, r"size is missing.*\[\[level\]\]"),
        (NODES + "size = 1", "storage.size .*Move it above"),
        (LEAST + LEVEL, "size cannot go with level"),
        (LEAST + "[[group]]", "group is for a swarm"),
        ('file = "x"\n' + NODES, "file is for a swarm"),
        (LEAST + 'code = "pcl"', "storage.code .*'online', 'small', 'hb'"),
        (LEAST + "redundancy = 1", "storage.redundancy .*1.15 to 10"),
        (LEAST + "trials = 0", "storage.trials .*1 to 1,000"),
        (LEAST + "repair = true", "storage.repair has no effect without rounds"),
        (LEAST + "rounds = 1\nturnover = 0.01", 'storage.turnover would replace 0 of the 5.*"20%" to "80%"'),
        (LEAST + "rounds = 1\nturnover = 1", "storage.turnover would replace 5 of the 5"),
        (f'{NODES}code = "hb"\n{LEVEL * 2}', "storage.code is 'hb'.*'plc' or 'slc'"),
        (NODES + LEVEL * 17, "level is given 17 times. The most is 16"),
        (f"{NODES}{LEVEL}[[level]]\nsize = 0", r"level\[2\].size cannot be 0"),
        (f'{NODES}{LEVEL * 2}name = "level 1"', r"level\[2\].name repeats"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_what_is_allowed(load, text, words):
    with pytest.raises(InputError, match=rf"my\.toml: {words}"):
        load(text)


@pytest.mark.parametrize(
    ("words", "code", "mention"),
    [
        ("simulate storage --fetchers 2", 2, "--fetchers is for a swarm"),
        ("cluster storage --seeders-leave-after 0", 2, "--seeders-leave-after is for a swarm"),
        ("simulate churn --trials 2", 2, "--trials needs a storage scenario"),
        ("simulate priorities --size 2", 2, "leaves a level with no byte"),
        ("simulate storage --size 1T", 2, "at most 819.2 MiB"),
        ("cluster storage --size 1000000T", 4, "TMPDIR"),
    ],
)
def test_refused_flags(monkeypatch, capsys, words, code, mention):
    # The command runs in this process, whose signal handlers and collector must stay as they are.
    monkeypatch.setattr("p2pfountain.cli.exits.raise_on_termination", lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda count: None)
    with pytest.raises(SystemExit) as end:
        main(words.split())
    assert end.value.code == code and mention in capsys.readouterr().err
