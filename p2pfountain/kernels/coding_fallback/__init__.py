"""The numpy fallback for the `_coding` extension: the same results, for machines with no compiler."""

from p2pfountain.kernels.coding_fallback.blocks import xor_blocks, xor_kernels
from p2pfountain.kernels.coding_fallback.graph import Graph
from p2pfountain.kernels.coding_fallback.solver import Solver

__all__ = ["Graph", "Solver", "xor_blocks", "xor_kernels"]
