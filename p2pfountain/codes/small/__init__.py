"""Small parity codes: Plank, "Optimal, small, systematic parity-check erasure codes", 2004."""

from p2pfountain.codes.small.catalogue import Choice, best, frontier
from p2pfountain.codes.small.code import ParityCode
from p2pfountain.codes.small.graph import TannerGraph

__all__ = ["Choice", "ParityCode", "TannerGraph", "best", "frontier"]
