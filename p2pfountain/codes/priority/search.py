"""Nelder and Mead's simplex search, which needs no derivatives and can follow a ridge."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Point = NDArray[np.float64]


def minimise(function: Callable[[Point], float], start: Point, calls: int, enough: float) -> Point:
    """The best point that about `calls` calls find, or the first with a value of `enough` or less."""

    def tried(point: Point) -> tuple[float, Point]:
        nonlocal calls
        calls -= 1
        return function(point), point

    best = tried(start)
    # A simplex can collapse short of the minimum, so a new one starts from where the last ended.
    for step in (0.2, -1.0, 0.05, 1.0):
        if calls <= 0 or best[0] <= enough:
            break
        corners = [best, *(tried(best[1] + step * axis) for axis in np.eye(len(start)))]
        while True:
            corners.sort(key=lambda corner: corner[0])
            best, worst = corners[0], corners[-1]
            if calls <= 0 or best[0] <= enough or worst[0] - best[0] < 1e-3 * best[0]:
                break
            centre = np.mean([point for _, point in corners[:-1]], axis=0)
            mirrored = tried(2 * centre - worst[1])
            if mirrored[0] < best[0]:
                corners[-1] = min(mirrored, tried(3 * centre - 2 * worst[1]), key=lambda corner: corner[0])
            elif mirrored[0] < corners[-2][0]:
                corners[-1] = mirrored
            elif (inner := tried((centre + worst[1]) / 2))[0] < worst[0]:
                corners[-1] = inner
            else:
                corners[1:] = [tried((best[1] + point) / 2) for _, point in corners[1:]]
    return best[1]
