"""The program that `cluster` starts to fork its peers from. It is not for people to run."""

import importlib
import sys

from p2pfountain import kernels
from p2pfountain.cli import main
from p2pfountain.sim.processes.supervisor import supervise

# The commands load these late, to keep `--help` quick. Here it is the peers that must start quickly.
_AHEAD = ("cli.commands.fetch", "cli.running", "node.node", "node.sockets.udp_linux")
_BY_KIND = {
    "swarm": ("cli.commands.seed",),
    "storage": (
        "cli.commands.node",
        "cli.commands.storage.scatter",
        "cli.commands.storage.repair",
        "node.client",
        "node.gathering",
        "node.daemon.daemon",
    ),
}

if __name__ == "__main__":
    for name in _AHEAD + _BY_KIND[sys.argv[1]]:
        importlib.import_module(f"p2pfountain.{name}")
    kernels.compiled()
    supervise(main)
