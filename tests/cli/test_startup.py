"""A command loads only what it needs, because imports are most of a small transfer's time."""

from importlib.metadata import version

import pytest

from p2pfountain import kernels

TRACE_IMPORTS = {"PYTHONPROFILEIMPORTTIME": "1"}


def imported(run):
    assert run.code == 0
    return {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}


@pytest.mark.parametrize("words", [[], ["seed"], ["fetch"], ["cluster"], ["codes"]])
def test_help_loads_nothing_heavy(command, words):
    modules = imported(command.run(*words, "--help", env=TRACE_IMPORTS))
    assert "click" in modules
    assert not modules & {"trio", "numpy", "rich"}


@pytest.mark.skipif(not kernels.compiled(), reason="the slow path runs on numpy")
def test_fetch_with_json_loads_neither_numpy_nor_rich(command, tmp_path):
    (tmp_path / "source").write_bytes(bytes(100_000))
    link = command.seed("source").link
    modules = imported(command.run("fetch", link, "-o", "copy", "--json", env=TRACE_IMPORTS))
    assert "trio" in modules
    assert not modules & {"numpy", "rich"}


def test_version(command):
    assert command.run("--version").lines == [f"p2pfountain {version('p2pfountain')}"]
