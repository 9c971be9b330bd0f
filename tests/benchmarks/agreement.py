"""Finish times of `simulate` beside `cluster`: python tests/benchmarks/agreement.py"""

import json
import subprocess
import sys

SCENARIOS = {
    "crowd": "--seeders 1 --fetchers 4 --size 8M --rate 40Mbit --rtt 40",
    "lossy": "--seeders 2 --fetchers 2 --size 12M --rate 20Mbit --rtt 100 --loss 5%",
    "churn": "--seeders 2 --fetchers 3 --size 12M --rate 40Mbit --lifetime 4 --downtime 0.5 --random-seed 1",
}
TOLERANCE = 0.2


def report(command, flags):
    words = [sys.executable, "-m", "p2pfountain", command, *flags.split(), "--json"]
    return json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout)


def main():
    ratios = []
    for name, flags in SCENARIOS.items():
        virtual, real = report("simulate", flags), report("cluster", flags)
        ratios.append(real["seconds"] / virtual["seconds"])
        print(
            f"{name}: simulate {virtual['seconds']:.2f} s, cluster {real['seconds']:.2f} s, "
            f"ratio {ratios[-1]:.2f}; departures {virtual['departures']} and {real['departures']}"
        )
    sys.exit(any(abs(ratio - 1) > TOLERANCE for ratio in ratios))


if __name__ == "__main__":
    main()
