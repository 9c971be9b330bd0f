"""The job that a segment gets once it has enough rows: solve it, check its hash, and write it."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from p2pfountain.codes.encoder import Encoder
from p2pfountain.formats.manifest import digest
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.download.partial import Mode, Partial
from p2pfountain.swarm.integrity.evidence import Sample, truths


class Verdict(enum.Enum):
    SHORT = enum.auto()  # more rows are needed
    WRONG = enum.auto()
    MISFIT = enum.auto()  # the payload is as described, and does not make the segment
    RIGHT = enum.auto()  # and written


class Outcome(NamedTuple):
    """What came of one attempt. `buffer` must be given back, or kept with `encoder`."""

    verdict: Verdict
    buffer: memoryview
    encoder: Encoder | None = None
    truths: tuple[bytes, ...] = ()  # the true fingerprint of each sample


def attempt(
    partial: Partial, coder: Coder, write: Callable[[memoryview], bool], samples: list[Sample], encode: bool
) -> Callable[[], Outcome]:
    """Move `partial` to SOLVING, and return the job's work. With `encode`, it also makes an encoder.

    `write` is given the segment or its payload, once that has the right hash, and returns False for a misfit.
    """
    code = partial.code
    needs_out = partial.mode is not Mode.UNCODED or encode or samples
    out = coder.take(code.composite_size if needs_out else 0)
    solve, expected = partial.attempt(out), partial.expected.digest

    def work() -> Outcome:
        if (solved := solve()) is None:
            return Outcome(Verdict.SHORT, out)
        if digest(message := solved[: code.size]) != expected:
            return Outcome(Verdict.WRONG, out)
        if not write(message):
            return Outcome(Verdict.MISFIT, out)
        if not encode and not samples:
            return Outcome(Verdict.RIGHT, out)
        if solved is not out:
            out[: code.size] = message
        # The hash covers only the message. False rows may have spoilt the auxiliary blocks or the padding.
        encoder = code.encoder_in(out)
        return Outcome(Verdict.RIGHT, out, encoder, tuple(truths(samples, code, out, encoder)))

    return work
