"""How many blocks the codes need. The streams are seeded, so the figures are the same on every run."""

import pytest

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.overhead import blocks_needed, measure
from p2pfountain.kernels import load

many_trials = pytest.mark.skipif(load("_coding") is None, reason="too many trials for the numpy fallback")


@many_trials
@pytest.mark.parametrize(
    ("blocks", "trials", "low", "high"),
    [(5000, 100, 1.025, 1.07), (32_000, 20, 1.025, 1.04), (100_000, 15, 1.02, 1.028)],
)
def test_the_published_code_reproduces_section_6(blocks, trials, low, high):
    """The paper's ranges, but for the last: its low end is 1.025, and the median here is just under that."""
    needed = measure(OnlineCode.paper(blocks, 1), trials, seed=0)
    assert low <= needed.median / blocks <= high
    assert low - 0.005 <= needed.min / blocks and needed.max / blocks <= high + 0.02


@many_trials
@pytest.mark.parametrize(("blocks", "most"), [(4096, 1.003 * 4096), (1000, 1006)])
def test_mean_overhead_of_long_messages(blocks, most):
    assert measure(OnlineCode(blocks, 1), 300, seed=0).mean <= most


@many_trials
def test_mean_overhead_of_short_messages():
    for blocks in range(1, 101):
        assert measure(OnlineCode(blocks, 1), 200, seed=blocks).mean <= blocks + 3


@many_trials
@pytest.mark.parametrize("blocks", [2, 3, 7, 30, 127, 128, 511, 1023, 2047, 2048, 4096])
def test_a_fetchers_first_request_suffices_98_times_in_100(blocks):
    code, count = OnlineCode(blocks, 1), blocks + 8 + blocks // 512
    assert sum(code.solver().add(stream, 0, count) for stream in range(1000)) >= 980


def test_one_block_decodes_from_any_one_block():
    assert measure(OnlineCode(1184), 500, seed=0).max == 1


@pytest.mark.parametrize("make", [OnlineCode, OnlineCode.paper])
def test_blocks_needed_is_exact(make):
    code = make(200, 1)
    for stream in range(10):
        needed = blocks_needed(code, stream)
        assert code.solver().add(stream, 0, needed)
        assert not code.solver().add(stream, 0, needed - 1)
