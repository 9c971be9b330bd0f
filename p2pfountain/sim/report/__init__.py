"""The `--report` page: one HTML file that loads nothing and runs nothing."""

from p2pfountain.sim.report.storage import render_storage
from p2pfountain.sim.report.swarm import render

__all__ = ["render", "render_storage"]
