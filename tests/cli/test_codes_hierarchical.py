"""`p2pfountain codes overhead --code hb`, and `--plot`."""

from xml.etree import ElementTree

import pytest


def test_hb_is_measured_and_drawn(command, tmp_path):
    words = ["--code", "hb", "--epsilon", "0.25", "--blocks", 50, "--blocks", 300, "--trials", 5]
    done = command.run("codes", "overhead", *words, "--json", "--plot", tmp_path / "hb.svg")
    _, large = done.events
    assert (done.code, large["code"], large["epsilon"]) == (0, "hb", 0.25)
    assert 300 <= large["min"] <= large["max"] <= 375
    drawing = ElementTree.parse(tmp_path / "hb.svg")
    assert drawing.findtext("{*}title") == "Hierarchical bundles, ε = 1/4"
    assert len(drawing.findall(".//{*}circle")) == 6


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--code", "hb", "--paper"], "--paper"),
        (["--code", "hb", "--epsilon", "0"], "epsilon"),
        (["--code", "hb", "--blocks", 100_000], "--blocks"),
        (["--epsilon", "1/8"], "--code hb"),
        (["--plot", "curves.png"], ".svg"),
        (["--plot", "absent/curves.svg"], "folder"),
        (["--plot", "x" * 300 + ".svg"], "too long"),
    ],
)
def test_an_impossible_request_gets_one_message(command, words, named):
    done = command.run("codes", "overhead", *words)
    (message,) = done.messages
    assert (done.code, done.lines) == (2, [])
    assert named in message
