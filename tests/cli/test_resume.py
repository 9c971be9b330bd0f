"""A real fetch that is killed, and run again."""

import signal
from random import Random

import pytest

from p2pfountain.kernels.sizes import BLOCK_SIZE


@pytest.mark.parametrize(
    ("size", "rate", "point"),
    [(12_000_000, 4_000_000, 0.2), (12_000_000, 4_000_000, 0.7), (3_000_000, 1_000_000, 0.75)],
    ids=["in the first segment", "in the second", "a share of one segment"],
)
def test_a_killed_fetch_keeps_its_undecoded_blocks(command, tmp_path, size, rate, point):
    data = Random(size).randbytes(size)
    (tmp_path / "original").write_bytes(data)
    slow = command.seed("original", "--upload-limit", rate)
    first = command.start("fetch", slow.link, "-o", "copy", "--json")
    quick = command.seed("original")
    first.wait_for("progress", lambda event: event["bytes"] >= point * size)
    assert first.stop(signal.SIGKILL).code == -signal.SIGKILL
    held = first.events[-1]["bytes"]
    assert not (tmp_path / "copy").exists()

    second = command.run("fetch", quick.link, "-o", "copy", "--json")
    assert second.code == 0, second.stderr
    assert (tmp_path / "copy").read_bytes() == data
    assert not (tmp_path / ".copy.p2pfountain").exists()
    again = second.events[-1]["blocks_received"] * BLOCK_SIZE - (size - held)
    assert again <= max(0.05 * size, 2 * rate)
    # At each of these points, the verified segments alone would leave more than this to fetch again.
    assert again < 0.5 * point * min(size, 10_000_000)
