"""Permissions, locales and the daemon's commands, through the real command."""

import os
import shutil
import subprocess

import pytest
from disks import UNPRIVILEGED, files_in, make, mode_of, needs_root

LOOPBACK = "127.0.0.1:0"


@needs_root
def test_an_ordinary_user_updates_read_only_folders_below_a_parent_that_is_not_theirs(command, tmp_path):
    share = make(tmp_path / "share", {"locked/a": (b"new", 0o400), "secret": b"!"})
    out = make(tmp_path / "parent/out", {"locked/a": b"old", "gone/b": b"b"})
    for folder in share / "locked", out / "locked", out / "gone":
        folder.chmod(0o555)
    os.chown(out.parent, 1234, 1234)
    link = command.seed("share", "--preserve", "--exclude", "secret").link
    fetch = command.run("fetch", link, "-o", out, "--overwrite", "--delete", under=UNPRIVILEGED)
    assert fetch.code == 0, fetch.stderr
    assert files_in(out.parent) == {"out/locked/a": b"new"} and os.listdir(out) == ["locked"]
    assert (mode_of(out / "locked"), mode_of(out / "locked/a")) == (0o555, 0o400)


def test_seed_warns_once_of_private_files(command, tmp_path):
    make(tmp_path, {"one": (b"1", 0o600), "two": (b"2", 0o600)})
    seeder = command.seed("one", "two")
    seeder.wait_for("ready")
    assert len(seeder.messages) == 1 and "--preserve" in seeder.stderr


@pytest.fixture(params=["ascii", "latin-1"])
def legacy_locale(request, tmp_path_factory):
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    if request.param == "latin-1":
        folder = tmp_path_factory.mktemp("locales")
        words = ["localedef", "-i", "C", "-f", "ISO-8859-1", folder / "legacy"]
        if not shutil.which("localedef") or subprocess.run(words, capture_output=True).returncode:
            pytest.skip("cannot make a Latin-1 locale here (needs localedef and its sources)")
        env |= {"LC_ALL": "legacy", "LOCPATH": str(folder)}
    return env


def test_names_keep_their_bytes_under_any_locale(command, tmp_path, legacy_locale):
    name = os.fsdecode("é日".encode() + b"\xff")
    make(tmp_path / name, {name: b"1", "é": b"2", "日": b"3"})
    command.start("node", "--state", "state", "--listen", LOOPBACK, env=legacy_locale)
    (link,) = command.run("add", name, "--exclude", "é", "--state", "state").lines
    assert link.startswith("p2pfountain:%C3%A9%E6%97%A5%FF/")
    fetch = command.run("fetch", link, "-d", "into", "--only", name, "--json", env=legacy_locale)
    assert fetch.code == 0 and files_in(tmp_path / "into") == {f"{name}/{name}": b"1"}


def test_add_remove_and_status_take_and_show_paths(command, tmp_path):
    deep = "a rather long folder name/" * 3
    names = [f"{deep}first.iso", f"{deep}the second, whose name is much longer than the first.iso"]
    make(tmp_path, dict.fromkeys(names, b"same"))
    command.start("node", "--state", "state", "--listen", LOOPBACK)
    add = command.run("add", names[0], "typo", names[1], "--state", "state")
    assert (add.code, len(add.lines)) == (2, 2) and "typo: no such file" in add.stderr

    lines = command.run("status", "--state", "state", env={"COLUMNS": "80"}).lines
    assert max(map(len, lines)) <= 80
    assert all(any(line.endswith(name.removeprefix(deep)) for line in lines) for name in names)

    (tmp_path / names[0]).unlink()
    (tmp_path / "alias").symlink_to(deep)
    remove = command.run("remove", "alias/first.iso", "typo", "--state", "state", "--json")
    assert [event.get("path") for event in remove.events] == [str(tmp_path / names[0]), None]
    assert "no share has that path or id" in remove.stderr

    make(tmp_path, {names[1]: b"changed"})
    assert "no longer works" in command.run("add", names[1], "--state", "state").stderr
