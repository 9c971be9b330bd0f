"""A coded block's level and coefficients, from its name. This is a format: see docs/specs/codes.md."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.priority.levels import Kind, whole

VERSION = 1
_ONE = 1 << 32
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_BATCH = 1 << 18  # coefficients drawn at once, each from eight bytes


def _mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def checked_names(stream: int, start: int, count: int) -> tuple[int, int, int]:
    start = whole("the position", start, 0, _ONE - 1)
    return whole("the stream", stream, 0, (1 << 64) - 1), start, whole("the count", count, 0, _ONE - start)


def _states(stream: int, start: int, count: int) -> NDArray[np.uint64]:
    stream, start, count = checked_names(stream, start, count)
    states = np.arange(start, start + count, dtype=np.uint64)
    states += _mix(np.array([stream], np.uint64) + _GAMMA)
    return _mix(states)


class Generator:
    """Derives each coded block's level and coefficients from its name.

    A coefficient depends on the name and the column alone, so SLC and PLC blocks of one name correspond.
    """

    def __init__(
        self, kind: Kind, blocks: Sequence[int], distribution: Sequence[float], densities: Sequence[float]
    ) -> None:
        self.columns = sum(blocks)
        self._kind = kind
        sums = list(accumulate(map(Fraction, distribution)))
        self._thresholds = np.array([_ONE * each // sums[-1] for each in sums[:-1]], np.uint64)
        self._level_of = np.repeat(np.arange(len(blocks)), blocks)
        self._limits = np.array([math.ceil(each * _ONE) for each in densities], np.uint64)[self._level_of]
        self._steps = np.arange(2, self.columns + 2, dtype=np.uint64) * _GAMMA

    def levels(self, stream: int, start: int, count: int) -> NDArray[np.intp]:
        draws = _mix(_states(stream, start, count) + _GAMMA) >> _HALF
        return np.searchsorted(self._thresholds, draws, side="right")

    def batches(self, stream: int, start: int, count: int) -> Iterator[tuple[int, NDArray[np.uint8]]]:
        """Yield the coefficients in batches of rows, each as (rows before it, batch)."""
        step = _BATCH // self.columns
        for done in range(0, count, step):
            yield done, self.coefficients(stream, start + done, min(step, count - done))

    def coefficients(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        words = _mix(_states(stream, start, count)[:, None] + self._steps)
        present = words >> _HALF < self._limits
        if self._kind != "rlc":
            levels = self.levels(stream, start, count)[:, None]
            present &= self._level_of == levels if self._kind == "slc" else self._level_of <= levels
        values = ((words & np.uint64(_ONE - 1)) * np.uint64(255) >> _HALF).astype(np.uint8) + np.uint8(1)
        return np.where(present, values, np.uint8(0))
