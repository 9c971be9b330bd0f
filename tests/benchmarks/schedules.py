"""Seeded small swarms with loss, churn, crashes, disk errors, late jobs and peers that misbehave and stay."""

import logging
import os
import sys
import time
import traceback
from multiprocessing import Pool

from harness import arguments  # It puts the tests' helpers on the path.
from random_schedule import play


def attempt(seed):
    logging.disable(logging.ERROR)
    try:
        return play(seed), seed
    except Exception:
        print(f"seed {seed} failed\n{traceback.format_exc()}", flush=True)
        return None


def main():
    flags = arguments(
        __doc__,
        first=(0, "the first seed"),
        count=(10_000, "how many"),
        processes=(os.cpu_count(), "that run them"),
    )
    began = time.monotonic()
    with Pool(flags.processes) as pool:
        outcomes = pool.map(attempt, range(flags.first, flags.first + flags.count), chunksize=10)
    passed = sorted(filter(None, outcomes))
    print(f"{len(passed):,} of {flags.count:,} schedules passed, in {time.monotonic() - began:.0f} s")
    if passed:
        (median, _), (longest, seed) = passed[len(passed) // 2], passed[-1]
        print(f"virtual time: median {median:.1f} s, longest {longest:.1f} s (seed {seed})")
    return len(passed) == flags.count


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
