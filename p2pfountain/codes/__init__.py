"""Erasure codes: a message in, check blocks out, and back. Nothing here touches a file or a socket."""

import importlib
from typing import TYPE_CHECKING

from p2pfountain.codes.decoder import Decoder, Solver
from p2pfountain.codes.encoder import Encoder
from p2pfountain.codes.online import OnlineCode

if TYPE_CHECKING:
    from p2pfountain.codes.hierarchical import HBCode, LinearHBCode, PartialHBCode, SystematicHBCode
    from p2pfountain.codes.priority import PriorityCode
    from p2pfountain.codes.small import ParityCode

# Each name's module, loaded on first use: transfers need none of them, nor the numpy that they import.
_LAZY = {
    "HBCode": "hierarchical",
    "LinearHBCode": "hierarchical",
    "ParityCode": "small",
    "PartialHBCode": "hierarchical",
    "PriorityCode": "priority",
    "SystematicHBCode": "hierarchical",
}

__all__ = [
    "Decoder",
    "Encoder",
    "HBCode",
    "LinearHBCode",
    "OnlineCode",
    "ParityCode",
    "PartialHBCode",
    "PriorityCode",
    "Solver",
    "SystematicHBCode",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
