"""How the designer adds and compares floats. Their last bits can steer its search to another design."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

Sum = Callable[[Iterable[float]], float]


class Arithmetic(NamedTuple):
    sum: Sum
    places: int | None  # to which the search rounds a shortfall before it compares; None: not at all


def _sum_in_order(values: Iterable[float]) -> float:
    return functools.reduce(operator.add, values, 0.0)


# The built-in `sum` differs between Python versions, and numpy's last bits between processors. Rounded,
# shortfalls that differ only in those bits are a tie, which the search breaks the same way everywhere.
PORTABLE = Arithmetic(math.fsum, 10)

# Version 0.1.0 used the built-in `sum`. It adds in order on Python 3.11. Since 3.12 it compensates, which
# for a design's few fractions, none below 0.0001, gives exactly what `fsum` does.
LEGACY = (Arithmetic(_sum_in_order, None), Arithmetic(math.fsum, None))
