"""Send large files to many machines over lossy links, with rateless erasure codes."""

from typing import TYPE_CHECKING

from p2pfountain.errors import FountainError, InputError, NoProgressError, PartialError, StorageError

if TYPE_CHECKING:
    from p2pfountain.node import Node

__all__ = ["FountainError", "InputError", "NoProgressError", "Node", "PartialError", "StorageError"]


def __getattr__(name: str) -> object:
    # Importing trio takes longer than all of `--help`, so it waits for the first use.
    if name == "Node":
        from p2pfountain.node import Node

        return Node
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
