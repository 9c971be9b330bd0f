"""Each failure gets one message, one `error` event and its exit code."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from p2pfountain.cli import exits


def assert_fails(run, code, *mentions):
    assert run.code == code, run.stderr
    (error,) = [event for event in run.events if event["event"] != "progress"]
    assert error["event"] == "error"
    assert [line.removeprefix("error: ") for line in run.messages] == [error["message"]]
    for mention in mentions:
        assert mention in error["message"]


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").write_bytes(random.Random(1).randbytes(1 << 20))
    return tmp_path / "source"


@pytest.fixture
def bound():
    """The address of a socket that holds its port and never answers."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


@pytest.fixture
def no_network():
    """A prefix that runs a command with nothing but loopback, so that no name look-up leaves the machine."""
    prefix = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a network namespace here (needs root, unshare and ip)")
    return prefix


def test_mistyped_link(command, source):
    seeder = command.seed(source)
    mistyped = seeder.link.replace(seeder.id, seeder.id[:9] + seeder.id[10:])
    assert mistyped != seeder.link
    assert_fails(command.run("fetch", mistyped, "--json"), 2, "link")


def test_unknown_host(command, source, no_network):
    share = command.seed(source).id
    fetch = command.run("fetch", share, "--peer", "nowhere.invalid:7000", "--json", under=no_network)
    assert_fails(fetch, 2, "nowhere.invalid")


def test_port_in_use(command, source, bound):
    assert_fails(command.run("seed", source, "--listen", bound, "--json"), 2, bound, "in use")


def test_missing_path_is_found_before_anything_is_served(command, source):
    assert_fails(command.run("seed", source, "absent", "--json"), 2, "absent", "no such file")


def test_existing_target_is_kept_unless_overwritten(command, source, tmp_path):
    link = command.seed(source).link
    (tmp_path / "taken").write_text("precious")
    assert_fails(command.run("fetch", link, "-o", "taken", "--json"), 4, "taken", "--overwrite")
    assert (tmp_path / "taken").read_text() == "precious"
    assert command.run("fetch", link, "-o", "taken", "--overwrite").code == 0
    assert (tmp_path / "taken").read_bytes() == source.read_bytes()


def test_silent_peer(command, source, bound, tmp_path):
    share = command.seed(source).id
    fetch = command.run("fetch", share, "--peer", bound, "-o", "copy", "--timeout", "0.3", "--json")
    assert_fails(fetch, 3, bound)
    assert not (tmp_path / "copy").exists()


@pytest.mark.parametrize(
    ("arguments", "mention"),
    [
        (["fetch"], "LINK"),
        (["fetch", "x", "-o", "a", "-d", "b"], "not both"),
        (["fetch", "x", "--timeout", "nan"], "--timeout"),
        (["seed", ""], "empty"),
        (["seed", ".", "--upload-limit", "fast"], "--upload-limit"),
        (["cluster", "--seeders", "0"], "--seeders"),
        (["sead"], "sead"),
    ],
)
def test_bad_usage(command, arguments, mention):
    assert_fails(command.run(*arguments, "--json"), 2, mention, "--help")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_fetch_leaves_no_traceback_and_no_result(command, source, tmp_path, number):
    seeder = command.seed(source, "--upload-limit", "50K")
    fetch = command.start("fetch", seeder.link, "-o", "copy", "--json")
    fetch.wait_for("progress", lambda event: event["bytes"])
    assert_fails(fetch.stop(number), 130)
    assert not (tmp_path / "copy").exists()
    assert (seeder.stop(signal.SIGINT).code, seeder.messages) == (130, ["interrupted"])


def test_closed_standard_output(source, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    seed = [sys.executable, "-m", "p2pfountain", "seed", source, "--listen", "127.0.0.1:0", "--json"]
    with open(writer, "wb") as pipe:
        run = subprocess.run(seed, stdout=pipe, stderr=subprocess.PIPE, text=True, cwd=tmp_path, timeout=60)
    (message,) = [line for line in run.stderr.splitlines() if "slow path" not in line]
    assert (run.returncode, "standard output" in message) == (1, True)


@pytest.mark.parametrize("debug", ["", "1"])
def test_an_unexpected_error_is_one_line_unless_debugging(capsys, monkeypatch, debug):
    monkeypatch.setenv("P2PFOUNTAIN_DEBUG", debug)
    with pytest.raises(ExceptionGroup) as raised:
        raise ExceptionGroup("tasks", [RuntimeError("two\nlines")])
    assert exits.report(raised.value, as_json=False) == 1
    *traceback, message = capsys.readouterr().err.splitlines()
    assert message.startswith("error: unexpected RuntimeError: two lines.")
    assert bool(traceback) == bool(debug)
