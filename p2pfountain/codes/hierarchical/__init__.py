"""The codes of "Erasure codes with a hierarchical bundle structure". See docs/papers/hierarchical.md.

A letter is the paper's word for a block of the encoding: the XOR of about half the blocks of one bundle.
"""

from p2pfountain.codes.hierarchical.game import bin_game
from p2pfountain.codes.hierarchical.schemes import HBCode, LinearHBCode, PartialHBCode, SystematicHBCode

__all__ = ["HBCode", "LinearHBCode", "PartialHBCode", "SystematicHBCode", "bin_game"]
