"""The bin game of section 2: HB with letters counted and no algebra."""

import itertools
from typing import NamedTuple

import numpy as np

from p2pfountain.codes.arguments import whole_number
from p2pfountain.codes.hierarchical.checks import Ratio, ratio
from p2pfountain.codes.hierarchical.layout import ONE, part, thresholds
from p2pfountain.codes.hierarchical.schemes import EPSILON, HBCode


class Game(NamedTuple):
    weights: tuple[float, ...]  # the paper's w_i, from the smallest bins up
    wins: int
    cost: float  # the sizes of the bins that the balls of one game land in, summed; a mean


def bin_game(
    blocks: int, epsilon: Ratio = EPSILON, trials: int = 100, seed: int = 0, load: Ratio | None = None
) -> Game:
    """Play with `load` times `blocks` balls landing on average, by default 1 + ε times.

    Each bin pours into the one below, and what overflows is lost. A game is won if the last bin is full.
    """
    code = HBCode(blocks, 1, epsilon)
    trials = whole_number("the number of trials", trials, 1, 10_000)
    balls = float(1 + code.epsilon if load is None else ratio("the load", load, 0, 256))
    random = np.random.default_rng(whole_number("the seed", seed, 0, (1 << 64) - 1))
    edges = (0, *reversed(thresholds(code.size, code.epsilon)), ONE)
    fractions = [(high - low) / ONE for low, high in itertools.pairwise(edges)]
    useful, cost = np.zeros((trials, 1 << len(fractions)), np.int32), 0
    for fraction in fractions:
        bins = useful.shape[1] // 2
        sizes = np.array([len(part(code.size, bins, index)) for index in range(bins)])
        landed = random.poisson(balls * fraction * code.size / bins, (trials, bins))
        cost += int((landed * sizes).sum())
        useful = np.minimum(useful[:, ::2] + useful[:, 1::2] + landed, sizes)
    weights = tuple(fraction * float(1 + code.epsilon) for fraction in fractions)
    return Game(weights, int((useful == code.size).sum()), cost / trials)
