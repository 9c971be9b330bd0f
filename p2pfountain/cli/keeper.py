"""The program that `cluster` starts to fork its peers from. It is not for people to run."""

import importlib

from p2pfountain import kernels
from p2pfountain.cli import main
from p2pfountain.sim.keeper import keep

# The commands load these late, to keep `--help` quick. Here it is the peers that must start quickly.
_AHEAD = ("cli.seed", "cli.fetch", "cli.running", "node.node", "node.udp_linux")

if __name__ == "__main__":
    for name in _AHEAD:
        importlib.import_module(f"p2pfountain.{name}")
    kernels.compiled()
    keep(main)
