"""Finding the runs of zeros that are left as holes."""

from collections.abc import Iterator
from functools import cache

from p2pfountain.formats.manifest import SEGMENT_SIZE, Segment, digest

HOLE_SIZE = 1 << 16  # the unit of a hole. Smaller ones would fragment a file for little gain.


@cache
def zeros() -> bytes:
    """A segment of them. Its pages take no memory."""
    return bytes(SEGMENT_SIZE)


@cache
def _zero_segment() -> Segment:
    return Segment(SEGMENT_SIZE, digest(zeros()))


def is_zero_segment(segment: Segment) -> bool:
    """Whether a segment of the full size is all zeros. Its hash says so, with no need to fetch it."""
    return segment.length == SEGMENT_SIZE and segment == _zero_segment()


def is_zero(data: bytes | memoryview) -> bool:
    return zeros().startswith(data)


def runs(data: memoryview, offset: int) -> Iterator[tuple[int, int, bool]]:
    """Yield the start and end of each run in `data`, and whether it is zeros. `offset` is in the file."""
    start, at, in_hole = 0, 0, False
    while at < len(data):
        end = min(at + HOLE_SIZE - (offset + at) % HOLE_SIZE, len(data))
        if (not data[at] and is_zero(data[at:end])) != in_hole:
            if at:
                yield start, at, in_hole
            start, in_hole = at, not in_hole
        at = end
    yield start, at, in_hole
