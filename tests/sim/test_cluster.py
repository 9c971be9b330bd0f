"""`cluster` runs real processes, checks the copies, and cleans up after itself."""

import os
import random
import signal

import pytest

from p2pfountain.sim import files


def assert_nothing_left(command, cluster):
    assert list(command.temporary.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.killpg(cluster.process.pid, 0)


def test_report(command):
    cluster = command.run("cluster", "--seeders", 2, "--fetchers", 2, "--size", "1M", "--json")
    assert (cluster.code, cluster.messages) == (0, [])
    (report,) = cluster.events
    assert report.pop("seconds") > 0
    assert report.pop("seeder_upload_ratio") >= 1
    assert report == {"event": "report", "fetchers": 2, "verified": 2, "departures": 0}
    assert_nothing_left(command, cluster)


def test_a_users_file_and_what_each_source_gave(command, tmp_path):
    data = random.Random(1).randbytes(1 << 20)
    (tmp_path / "-mine").write_bytes(data)
    cluster = command.run("cluster", "--seeders", 2, "--file=-mine", "--rate", "1M")
    assert cluster.code == 0
    blocks = [line.split()[2] for line in cluster.lines if line.startswith("  seeder")]
    assert len(blocks) == 2 and "0" not in blocks
    assert cluster.lines[-1] == "Verified byte for byte: 1 of 1."
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [data]


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_stopping_it_midway_leaves_nothing(command, send, number):
    cluster = command.start("cluster", "--seeders", 1, "--size", "8M", "--rate", "50K")
    cluster.wait_for_message("fetching")
    send(cluster.process.pid, number)
    assert cluster.finish().code == 130
    assert "Traceback" not in cluster.stderr
    assert_nothing_left(command, cluster)


@pytest.mark.parametrize(
    ("arguments", "code", "mention"),
    [
        (["--file", "absent"], 2, "absent"),
        (["--file", "."], 2, "not a regular file"),
        (["--size", "1000000T"], 4, "TMPDIR"),
    ],
)
def test_refusals(command, arguments, code, mention):
    cluster = command.run("cluster", *arguments, "--json")
    assert cluster.code == code
    assert mention in cluster.events[-1]["message"]
    assert_nothing_left(command, cluster)


async def test_the_comparison_sees_a_wrong_byte_and_a_wrong_length(tmp_path):
    data = bytes(3 << 20)
    (tmp_path / "source").write_bytes(data)
    for copy in (data, data[:-1] + b"x", data[: 2 << 20], data + b"\0"):
        (tmp_path / "copy").write_bytes(copy)
        assert await files.identical(tmp_path / "source", tmp_path / "copy") == (copy == data)
