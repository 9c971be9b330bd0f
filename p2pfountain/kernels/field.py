"""Multiply-add in GF(256): the interface, the numpy fallback, and the choice between it and the C extension.

Both reject an argument with one of `buffers.ARGUMENT_ERRORS`, before they change anything.
"""

import functools
import operator
import sys
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from p2pfountain.kernels import load
from p2pfountain.kernels.buffers import Buffer, bytes_of

POLYNOMIAL = 0x11D  # x^8 + x^4 + x^3 + x^2 + 1, as in most Reed-Solomon codes
_BATCH = 1 << 16  # products that the fallback looks up at once; their indices still fit a cache


def _products() -> NDArray[np.uint8]:
    table = np.zeros((256, 256), np.uint16)
    for factor in range(1, 256):
        doubled = table[factor >> 1] << 1
        table[factor] = doubled ^ (doubled >> 8) * POLYNOMIAL ^ np.arange(256) * (factor & 1)
    return table.astype(np.uint8)


PRODUCTS = _products()
INVERSES: NDArray[np.uint8] = (PRODUCTS == 1).argmax(axis=1).astype(np.uint8)  # and 0 for 0


class Field(Protocol):
    """What the extension and its fallback both offer. The output may not overlap an input."""

    def loops(self) -> list[str]:
        """The loops that this machine can run. The first is the one in use."""

    def multiply_add(self, out: Buffer, factor: int, row: Buffer, loop: str | None = None, /) -> None:
        """Add `factor` times `row` to `out`."""

    def multiply_add_rows(
        self, out: Buffer, factors: Buffer, rows: Buffer, width: int, loop: str | None = None, /
    ) -> None:
        """Add the matrix product of `factors` and `rows` to `out`. Both have rows of `width` bytes."""


class NumpyField:
    """`Field` in numpy."""

    def loops(self) -> list[str]:
        return ["numpy"]

    def multiply_add(self, out: Buffer, factor: int, row: Buffer, loop: str | None = None, /) -> None:
        factors, width = bytes([factor]), len(bytes_of(row))
        if len(bytes_of(out)) != width:
            raise ValueError("the rows differ in length")
        self.multiply_add_rows(out, factors[:width], row, width or 1, loop)

    def multiply_add_rows(
        self, out: Buffer, factors: Buffer, rows: Buffer, width: int, loop: str | None = None, /
    ) -> None:
        sums, matrix, terms = (np.frombuffer(bytes_of(each), np.uint8) for each in (out, factors, rows))
        if not sums.flags.writeable:
            raise TypeError("the output is read-only")
        if loop not in (None, "numpy"):
            raise ValueError("this machine has no such kernel")
        if not 1 <= operator.index(width) <= sys.maxsize or sums.size % width or terms.size % width:
            raise ValueError("the buffers are not whole rows")
        if matrix.size != (sums.size // width) * (terms.size // width):
            raise ValueError("there must be one factor for each sum and row")
        if np.may_share_memory(sums, terms) or np.may_share_memory(sums, matrix):
            raise ValueError("the output overlaps an input")
        if matrix.size:
            self._add(
                sums.reshape(-1, width), matrix.reshape(sums.size // width, -1), terms.reshape(-1, width)
            )

    def _add(self, sums: NDArray[np.uint8], matrix: NDArray[np.uint8], terms: NDArray[np.uint8]) -> None:
        step = max(1, _BATCH // sums.shape[1])
        for column in np.flatnonzero(matrix.any(axis=0)):
            factors, term = matrix[:, column], terms[column]
            if len(sums) == 1:
                sums[0] ^= PRODUCTS[factors[0]].take(term)
                continue
            for first in range(0, len(sums), step):
                sums[first : first + step] ^= PRODUCTS[factors[first : first + step]].take(term, axis=1)


@functools.cache
def field() -> Field:
    """The extension if it was built, else the fallback."""
    return cast(Field, load("_field") or NumpyField())
