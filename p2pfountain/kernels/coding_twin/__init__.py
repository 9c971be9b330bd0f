"""The numpy twin of the `_coding` extension: the same results, for machines with no compiler."""

from p2pfountain.kernels.coding_twin.blocks import xor_blocks, xor_kernels
from p2pfountain.kernels.coding_twin.graph import Graph
from p2pfountain.kernels.coding_twin.solver import Solver

__all__ = ["Graph", "Solver", "xor_blocks", "xor_kernels"]
