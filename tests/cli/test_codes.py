"""`p2pfountain codes overhead`."""

import pytest


def test_json_has_one_event_for_each_size(command):
    done = command.run("codes", "overhead", "--blocks", 1, "--blocks", 50, "--trials", 20, "--json")
    one, fifty = done.events
    assert done.code == 0
    assert one == {"event": "overhead", "code": "online", "blocks": 1, "trials": 20} | dict.fromkeys(
        ["mean", "min", "median", "p99", "max"], 1
    )
    assert 50 <= fifty["min"] <= fifty["median"] <= fifty["p99"] <= fifty["max"] < 70


def test_the_seed_decides_the_figures(command):
    first, again, other = (
        command.run(
            "codes", "overhead", "--paper", "--blocks", 100, "--trials", 9, "--random-seed", seed, "--json"
        )
        for seed in (1, 1, 2)
    )
    assert first.events == again.events != other.events
    assert first.events[0]["code"] == "paper" and first.events[0]["mean"] > 120


def test_the_table_has_a_heading_and_a_row(command):
    heading, row = command.run("codes", "overhead", "--blocks", 1000, "--trials", 3).lines
    assert heading.split()[:2] == ["blocks", "trials"]
    assert row.split()[:2] == ["1,000", "3"]


@pytest.mark.parametrize(("flag", "value"), [("--blocks", 0), ("--blocks", 10**9), ("--trials", 0)])
def test_a_number_out_of_range_gets_one_message(command, flag, value):
    done = command.run("codes", "overhead", flag, value)
    (message,) = done.messages
    assert (done.code, done.lines) == (2, [])
    assert flag in message
