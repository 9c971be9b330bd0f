"""Hot loops: small C extensions, each with a fallback in Python or numpy for machines with no compiler."""

import importlib
import os
from types import ModuleType


def load(name: str) -> ModuleType | None:
    """The C extension `name`, or None if it was not built or P2PFOUNTAIN_NO_C is set."""
    if os.environ.get("P2PFOUNTAIN_NO_C"):
        return None
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ImportError:
        return None


def compiled() -> bool:
    """Whether transfers and codes run on the C kernels."""
    return all(load(name) for name in ("_coding", "_engine", "_field"))
