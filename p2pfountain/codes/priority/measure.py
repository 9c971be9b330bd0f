"""The decoding curve as measured by real decodings, to compare with the analysis."""

import random
from collections.abc import Sequence

from p2pfountain.codes.priority.analysis import MOST_SECONDS
from p2pfountain.codes.priority.code import PriorityCode
from p2pfountain.errors import InputError


def check_trials(code: PriorityCode, trials: int) -> None:
    """Refuse a number of trials that would take more than some minutes."""
    blocks = code.message_blocks
    most = max(1, int(5 * MOST_SECONDS / (1e-3 + 1e-4 * blocks + 2e-10 * blocks**3)))
    if not 0 <= trials <= most:
        raise InputError(f"cannot finish {trials:,} trials of {blocks:,} blocks: ask for 0 to {most:,}")


def measured_levels(code: PriorityCode, counts: Sequence[int], trials: int, seed: int) -> list[float]:
    """For each of the rising `counts`, the mean levels that so many blocks of a random stream decoded."""
    chooser = random.Random(seed)
    encoder, totals = code.encoder(chooser.randbytes(code.size)), [0] * len(counts)
    for _ in range(trials):
        stream, decoder, start = chooser.getrandbits(64), code.decoder(), 0
        for index, count in enumerate(counts):
            if decoder.missing:
                decoder.add(stream, start, encoder.blocks(stream, start, count - start))
            totals[index] += decoder.levels
            start = count
    return [total / trials for total in totals]
