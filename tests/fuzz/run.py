"""Fuzz the parsers and the C extensions. Exits with 1 if any target fails."""

import argparse
import faulthandler
import logging
import math
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

# Ahead of any installed copy, so that a sanitized copy tests itself.
sys.path[:1] = map(str, Path(__file__).resolve().parents[1:3])

from fuzz import sanitize  # noqa: E402
from fuzz.targets import TARGETS, run_case  # noqa: E402

from p2pfountain import kernels  # noqa: E402

HUNG = 60  # seconds of processor time for one case


def fuzz(name, flags):
    began, cpu, done, verdict = time.monotonic(), time.process_time(), 0, "ok"
    seconds = flags.seconds or (math.inf if flags.cases else 10)
    while verdict == "ok" and done < (flags.cases or math.inf) and time.monotonic() < began + seconds:
        signal.setitimer(signal.ITIMER_PROF, HUNG)
        try:
            run_case(name, flags.random_seed, flags.first + done)
        except Exception:
            traceback.print_exc()
            verdict = "FAILED"
        done += 1
    print(f"{name}: {done} cases, {time.process_time() - cpu:.1f} CPU seconds, {verdict}", flush=True)
    return verdict == "ok"


def sanitized(flags):
    if not sanitize.runtime(flags.sanitize):
        sys.exit(
            f"cannot sanitize: gcc or its {sanitize.SANITIZERS[flags.sanitize][1]} is missing. Install both."
        )
    options = [
        f"--{name.replace('_', '-')}={getattr(flags, name)}"
        for name in ("seconds", "cases", "first", "random_seed")
    ]
    with tempfile.TemporaryDirectory(prefix="p2pfountain-fuzz-") as folder:
        sanitize.copy(Path(folder))
        command = [sys.executable, f"{folder}/tests/fuzz/run.py", *flags.targets, *options]
        environment = sanitize.build(Path(folder), flags.sanitize)
        # ThreadSanitizer needs addresses that a kernel with much randomization may have given away.
        fixed = ["setarch", "-R", "env"] if flags.sanitize == "thread" else ["env"]
        preload = f"LD_PRELOAD={environment.pop('LD_PRELOAD')}"
        code = subprocess.run([*fixed, preload, *command], env=environment).returncode
    print(f"under -fsanitize={sanitize.SANITIZERS[flags.sanitize][0]}: {'FAILED' if code else 'ok'}")
    return not code


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)} (default: all)"
    )
    parser.add_argument("--seconds", type=float, default=0, help="for each target (default: 10)")
    parser.add_argument("--cases", type=int, default=0, help="stop each target after this many")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--random-seed", type=int, default=1)
    parser.add_argument(
        "--sanitize",
        nargs="?",
        const="address",
        choices=sanitize.SANITIZERS,
        help="build and use a sanitized scratch copy",
    )
    flags = parser.parse_args()
    if unknown := [name for name in flags.targets if name not in TARGETS]:
        parser.error(f"there is no target {unknown[0]}. Choose from {', '.join(TARGETS)}.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    if flags.sanitize:
        return sanitized(flags)
    if not kernels.compiled():
        sys.exit("cannot fuzz: the C extensions are not built. Install the project, or pass --sanitize.")
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    logging.disable(logging.WARNING)
    verdicts = [fuzz(name, flags) for name in flags.targets or TARGETS]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
