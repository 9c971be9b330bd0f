"""When a fetch that is short of processors takes segments uncoded."""

from types import SimpleNamespace

import pytest

from p2pfountain.swarm.download.mode_choice import ModeChoice
from p2pfountain.swarm.download.partial import Mode


@pytest.mark.parametrize(
    ("rate", "fetchers", "mode"), [(3400, 0, Mode.CODED), (3400, 1, Mode.UNCODED), (9000, 0, Mode.UNCODED)]
)
def test_a_slow_fetch_with_nobody_to_feed_stays_coded_so_that_its_blocks_are_saved(rate, fetchers, mode):
    source = SimpleNamespace(is_clean=True, sends_uncoded=True, is_near=True, allowed=None, rate=rate, have=0)
    choice = ModeChoice()
    choice.start(0.0, 3)
    for step in range(100):
        choice.new_blocks = rate // 50
        choice.review(step / 50, loop_lag=2.0)
    assert choice.choose(source, 1, 0b110, [source] * fetchers) is mode
