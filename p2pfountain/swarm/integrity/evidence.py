"""What is kept of blocks that may be false, so that they can be judged once their segment is right."""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.runtime import bits
from p2pfountain.swarm.download.rows import Origin, Rows
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.integrity.audit import fingerprint, true_fingerprint
from p2pfountain.swarm.uncoded import UNCODED, UncodedWriter


class Sample(NamedTuple):
    """Blocks of one stream from one origin: their names, and what they hashed to."""

    origin: Origin
    stream: int
    positions: int
    fingerprint: bytes


def samples_of(rows: Rows) -> list[Sample]:
    """All the rows, as one sample for each origin and stream."""
    positions: dict[tuple[Origin, int], int] = {}
    for run in rows.runs:
        key = run.origin, run.stream
        positions[key] = positions.get(key, 0) | bits.span(run.position, run.count)
    samples = []
    for (origin, stream), held in positions.items():
        blocks = (view for run in bits.runs(held) for view in rows.read(stream, *run))
        samples.append(Sample(origin, stream, held, fingerprint(blocks)))
    return samples


def truths(samples: Sequence[Sample], code: OnlineCode, buffer: memoryview, encoder: Encoder) -> list[bytes]:
    """For a job: what each sample should have hashed to. `encoder` is that of the segment in `buffer`."""
    return [
        true_fingerprint(UncodedWriter(code, buffer) if stream == UNCODED else encoder, stream, positions)
        for _, stream, positions, _ in samples
    ]


def choose_auditors(holders: list[Source], count: int, random: Random) -> list[Source]:
    """Up to `count` of the sources that have a segment, and none that is doubted if there are others."""
    holders = [holder for holder in holders if holder.trust.believes(True)] or holders
    return random.sample(holders, min(len(holders), count))
