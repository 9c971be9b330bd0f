"""What a release offered to scripts and programs still holds. Main may add to it, but not take away."""

import copy

import pytest
from release import releases, tours
from release.compare import broken_calls, broken_commands
from release.releases import recorded


def test_the_same_bytes_have_the_same_ids_and_links(main, release):
    assert recorded(release, "ids").items() <= tours.identify(main).items()


def test_commands_and_flags_remain(main, release):
    assert list(broken_commands(recorded(release, "commands"), main.probe("commands"))) == []


def test_python_names_signatures_errors_and_coded_blocks_remain(main, release):
    before, now = recorded(release, "api"), main.probe("api")
    assert list(broken_calls(before["members"], now["members"])) == []
    assert before["blocks"].items() <= now["blocks"].items()
    assert before["raises"].items() <= now["raises"].items()
    for name, bases in before["bases"].items():
        assert set(bases) <= set(now["bases"][name])


def test_the_python_examples_of_its_docs_run(main, release):
    examples = [example for page in recorded(release, "examples").values() for example in page]
    assert examples
    main.python(f"for example in {examples!r}: exec(example, {{}})")


def tours_of_main_alone():
    """The paired tours run in `test_interop.py` if the release can be had, and otherwise here."""
    for release in releases.RELEASES:
        for name in recorded(release, "tours"):
            if name in tours.SINGLE or not releases.in_history(release):
                yield release, name


@pytest.mark.parametrize(("version", "name"), list(tours_of_main_alone()))
def test_json_keys_exit_codes_and_metrics_remain(main, version, name):
    notes = tours.Notes()
    if name in tours.SINGLE:
        tours.SINGLE[name](notes, main)
    else:
        tours.PAIRED[name](notes, main, main)
    assert notes.lacking(recorded(version, "tours")[name]) == {}


OPTIONAL = {"required": False, "repeatable": False, "values": [], "takes": 1}


@pytest.mark.parametrize(
    ("breaks", "change"),
    [
        (False, lambda scatter: scatter["flags"].update({"--new": OPTIONAL})),
        (False, lambda scatter: scatter["flags"]["--code"]["values"].append("new")),
        (False, lambda scatter: scatter["arguments"].append(OPTIONAL)),
        (False, lambda scatter: scatter["arguments"][0].update(required=False, repeatable=True)),
        (False, lambda scatter: scatter["flags"]["--code"].update(hidden=True)),
        (True, lambda scatter: scatter["flags"].pop("--code")),
        (True, lambda scatter: scatter["flags"]["--code"]["values"].pop()),
        (True, lambda scatter: scatter["flags"]["--code"].update(required=True)),
        (True, lambda scatter: scatter["flags"]["--node"].update(repeatable=False)),
        (True, lambda scatter: scatter["flags"]["--json"].update(takes=1)),
        (True, lambda scatter: scatter["flags"].update({"--new": OPTIONAL | {"required": True}})),
        (True, lambda scatter: scatter["arguments"].pop()),
    ],
)
def test_a_command_may_grow_but_not_shrink(release, breaks, change):
    before = recorded(release, "commands")
    change((now := copy.deepcopy(before))["p2pfountain scatter"])
    assert any(broken_commands(before, now)) == breaks


@pytest.mark.parametrize(
    ("breaks", "change"),
    [
        (
            False,
            lambda call: call["parameters"].append({"name": "new", "kind": "KEYWORD_ONLY", "default": "0"}),
        ),
        (False, lambda call: call["parameters"][0].update(default="None")),
        (True, lambda call: call["parameters"].append({"name": "new", "kind": "KEYWORD_ONLY"})),
        (True, lambda call: call["parameters"].pop()),
        (True, lambda call: call["parameters"].reverse()),
        (True, lambda call: call["parameters"][0].update(name="other")),
        (True, lambda call: call["parameters"][0].update(kind="POSITIONAL_ONLY")),
        (True, lambda call: call["parameters"][1].update(kind="KEYWORD_ONLY")),
        (True, lambda call: call["parameters"][1].update(default="other")),
        (True, lambda call: call.update(kind="call")),
    ],
)
def test_a_call_may_grow_but_not_shrink(release, breaks, change):
    before = recorded(release, "api")["members"]
    change((now := copy.deepcopy(before))["Node().fetch"])
    assert any(broken_calls(before, now)) == breaks


def test_an_event_may_gain_keys_but_not_lose_or_retype_them():
    def notes(event):
        (found := tours.Notes()).keys_of("event", event)
        return found

    before = notes({"sources": [{"blocks": 1}], "error": None})
    assert not notes({"sources": [{"blocks": 2.5, "new": 1}], "error": "text"}).lacking(before)
    assert notes({"sources": [{"blocks": 1}]}).lacking(before)
    assert notes({"sources": [{}], "error": None}).lacking(before)
    assert notes({"sources": [{"blocks": "1"}], "error": None}).lacking(before)
