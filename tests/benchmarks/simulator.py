"""What the simulator costs: python tests/benchmarks/simulator.py"""

import json
import os
import subprocess
import time

from harness import COMMAND


def main():
    for fetchers, size in ((49, "16M"), (999, "4M")):
        began = time.monotonic()
        words = ["simulate", "--json", "--fetchers", str(fetchers), "--size", size]
        with subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE) as process:
            report = json.loads(process.stdout.readline())
            usage = os.wait4(process.pid, 0)[2]
        print(
            f"{fetchers + 1} peers, {size}: {time.monotonic() - began:.0f} s, {usage.ru_maxrss >> 10} MiB; "
            f"{report['verified']} verified, {report['decoded']} decoded, in {report['seconds']} virtual s"
        )


if __name__ == "__main__":
    main()
