"""The coding kernels' interface, and the choice between the C extension and its numpy fallback.

Both raise one of `buffers.ARGUMENT_ERRORS` for an argument that they cannot use.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Sequence
from typing import Protocol, cast

from p2pfountain.kernels import load
from p2pfountain.kernels.buffers import Buffer


class Graph(Protocol):
    """Which blocks make up each auxiliary and check block. docs/specs/generator.md specifies it."""

    def neighbours(self, stream: int, position: int, /) -> list[int]:
        """The composite blocks of one check block, as drawn: a repeated one cancels."""

    def fill_auxiliary(self, composite: Buffer, block_size: int, /) -> None:
        """Compute the auxiliary blocks, in place after the message blocks."""

    def write(
        self,
        composite: Buffer,
        block_size: int,
        stream: int,
        start: int,
        count: int,
        out: Buffer,
        stride: int,
        /,
    ) -> None:
        """Compute `count` check blocks into `out`, `stride` bytes apart."""


class Solver(Protocol):
    """Plans a decoding from the names of check blocks, then runs it on their payloads."""

    @property
    def missing(self) -> int:
        """A lower bound on the blocks still needed; 0 only when solved."""

    @property
    def inactive(self) -> int:
        """How many columns were left to the dense system."""

    def add(self, stream: int, start: int, count: int, /) -> bool:
        """Take the names of `count` blocks, and say whether the message is determined."""

    def solve(self, rows: Buffer, out: Buffer, block_size: int, /) -> None:
        """Compute the composite message from the blocks, which lie in `rows` in the order added."""


class Kernels(Protocol):
    """What the extension and its fallback both export."""

    def Graph(
        self,
        message_blocks: int,
        auxiliary_blocks: int,
        auxiliary_degree: int,
        redraws: int,
        thresholds: Buffer,
    ) -> Graph:
        """Build a graph. `thresholds` is the degree table, as rising 32-bit integers in native order."""

    def Solver(self, graph: object, eliminate_from: int | None) -> Solver:
        """Start a decoding. If peeling stalls after `eliminate_from` distinct blocks, it eliminates.

        With None it only peels.
        """

    def xor_kernels(self) -> list[str]:
        """The XOR loops that this machine can run. The first is the one in use."""

    def xor_blocks(
        self, out: Buffer, blocks: Buffer, indices: Sequence[int], kernel: str | None = None, /
    ) -> None:
        """Set `out` to the XOR of blocks at `indices`, each as long as `out`. It may be one of them."""


@functools.cache
def kernels() -> Kernels:
    """The extension if it was built, else the fallback. Only the fallback imports numpy."""
    return cast(Kernels, load("_coding") or importlib.import_module("p2pfountain.kernels.coding_fallback"))
