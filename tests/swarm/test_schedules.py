"""The first hundred of the schedules that tests/benchmarks/schedules.py plays."""

import pytest
import random_schedule
from random_schedule import Schedule, play


@pytest.mark.parametrize("seed", range(100))
def test_every_honest_fetcher_finishes_with_the_right_bytes(seed):
    play(seed)


def test_a_seed_decides_the_whole_run():
    one, other = Schedule(3), Schedule(3)
    assert (one.play(), one.log) == (other.play(), other.log)


def test_a_failing_seed_names_the_command_that_repeats_it(monkeypatch):
    monkeypatch.setattr(random_schedule, "LONGEST", 0)
    with pytest.raises(AssertionError) as failure:
        play(7)
    assert failure.value.__notes__[-1].endswith("python tests/benchmarks/schedules.py --first 7 --count 1")
