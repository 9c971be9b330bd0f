"""The order in which jobs start, and what a fault in one ends."""

import math

import pytest

from p2pfountain.errors import StorageError
from p2pfountain.runtime.faults import Faults, InternalError, Part
from p2pfountain.runtime.jobs import SPARE_WORKERS, Job, JobPool
from p2pfountain.runtime.scope import Runtime, Scope
from p2pfountain.runtime.watchdog import Watchdog


def pool_with(owners, workers=2, long=""):
    pool = JobPool(workers)
    for owner in owners:
        pool.submit(Job(owner, list, print, print, owner in long))
    return pool


def started(pool):
    return "".join(job.owner for job in iter(pool.take, None))


def test_owners_take_turns():
    pool, order = pool_with("aaabbc"), ""
    while job := pool.take():
        order += job.owner
        pool.release(job)
    assert order == "abcaba"


def test_an_owner_with_nothing_running_gets_a_worker_although_all_are_stuck():
    pool = pool_with("aaaa")
    assert started(pool) == "aa"
    for _ in range(2):
        pool.submit(Job("b", list, print, print))
    assert started(pool) == "b"


def test_long_jobs_leave_the_workers_to_short_ones():
    assert started(pool_with("xyzaaa", long="xyz")) == "aaxyz"


def test_the_threads_are_bounded():
    assert len(started(pool_with(map(chr, range(100))))) == 2 + SPARE_WORKERS


def test_cancelled_jobs_never_start():
    pool = pool_with("aaab")
    first = pool.take()
    pool.cancel("a")
    assert started(pool) == "b"
    assert pool.is_running("a")
    pool.release(first)
    assert not pool.is_running("a")


def run_jobs(runtime):
    while job := runtime.jobs.take():
        conclude = job.run()
        runtime.jobs.release(job)
        conclude(0.0)


def fail(*arguments):
    raise KeyError("lost")


class BrokenTimer:
    poll = fail

    def deadline(self):
        return 0.0


@pytest.mark.parametrize(
    ("start", "part"),
    [
        (lambda scope: scope.submit(fail, print, scope.fail), Part.JOB),
        (lambda scope: scope.submit(list, fail, scope.fail), Part.SHARE),
        (lambda scope: scope.watch(BrokenTimer()), Part.SHARE),
    ],
    ids=["job", "callback", "timer"],
)
def test_a_fault_ends_its_own_scope_and_is_logged_and_counted(start, part, caplog):
    runtime, errors, results = Runtime(2, Faults()), [], []
    broken, sound = (Scope(runtime, Part.SHARE, lambda now, error: errors.append(error)) for _ in range(2))
    start(broken)
    sound.submit(lambda: 7, lambda now, result: results.append(result), sound.fail)
    run_jobs(runtime)
    runtime.poll(0.0)
    assert (broken.closed, sound.closed, results) == (True, False, [7])
    assert [type(error) for error in errors] == [InternalError]
    assert (runtime.faults.counts, runtime.deadline()) == ({part: 1}, math.inf)
    assert caplog.messages[0].startswith(f"one {part} ended after an unexpected KeyError: 'lost' (test_jobs")


def test_an_expected_error_is_passed_on_and_not_counted():
    faults, error = Faults(), StorageError("the disk is full")
    assert faults.contain(Part.JOB, ExceptionGroup("", [error])) is error
    assert not faults.counts


def test_a_fault_beside_an_expected_error_is_counted_and_debugging_logs_its_traceback(caplog, monkeypatch):
    monkeypatch.setenv("P2PFOUNTAIN_DEBUG", "1")
    faults = Faults()
    with pytest.raises(KeyError) as raised:
        fail()
    faults.contain(Part.JOB, ExceptionGroup("", [StorageError(), ExceptionGroup("", [raised.value])]))
    assert faults.counts == {Part.JOB: 1}
    assert caplog.messages[1].startswith("Traceback") and "in fail" in caplog.messages[1]


def test_a_fault_that_repeats_does_not_flood_the_log(caplog):
    faults = Faults()
    for _ in range(1000):
        faults.contain(Part.SESSION, KeyError())
    assert (faults.counts[Part.SESSION], len(caplog.messages)) == (1000, 10)


def test_only_a_new_high_or_our_own_work_ends_a_stall():
    watchdog = Watchdog(0.0)
    steps = [(1, 5, False), (2, 0, False), (3, 5, False), (4, 5, True), (5, 5, False), (6, 6, False)]
    assert [watchdog.stalled_for(*step) for step in steps] == [0, 1, 2, 0, 1, 0]
