"""A seeder whose timers tick every 15.6 ms, as on Windows, beside one with Linux's. Needs root."""

import subprocess
from statistics import median

from harness import HERE, MIB, Bench, arguments, link
from rivals import Fountain


def seconds(path, shape, env):
    with Bench() as bench:
        near, far = bench.join([shape, shape]).hosts
        return Fountain(bench, path, near, env).fetch(far).finish(path)["at"]


def main():
    flags = arguments(
        __doc__,
        size=(64, "MiB"),
        rate=(100.0, "Mbit/s"),
        rtt=([2.0, 40.0], "ms"),
        runs=(3, "pairs of runs to take the median of"),
    )
    with Bench() as bench:
        path, shim = bench.file(flags.size * MIB), bench.output("coarse_timers.so")
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", HERE / "coarse_timers.c", "-o", shim, "-lm"], check=True
        )
        for name, env in [("the portable socket", {"P2PFOUNTAIN_PORTABLE": "1"}), ("the pump", {})]:
            for rtt in flags.rtt:
                shape, coarse = link(rtt, up=flags.rate, queue=50), env | {"LD_PRELOAD": str(shim)}
                kept = median(
                    seconds(path, shape, env) / seconds(path, shape, coarse) for _ in range(flags.runs)
                )
                print(f"{name}, {rtt:g} ms: keeps {kept:.0%} of its speed", flush=True)


if __name__ == "__main__":
    main()
