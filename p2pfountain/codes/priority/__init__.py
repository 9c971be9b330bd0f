"""Priority random linear codes: Lin, Liang and Li, 2009. docs/papers/priority.md describes them."""

from p2pfountain.codes.priority.analysis import expected_levels
from p2pfountain.codes.priority.code import PriorityCode
from p2pfountain.codes.priority.designer import Design, design
from p2pfountain.codes.priority.levels import Kind

__all__ = ["Design", "Kind", "PriorityCode", "design", "expected_levels"]
