"""A share's segments, stored without an object for each.

Two million tuples would take 300 MB, and each full pass of the garbage collector over them would stop
every thread, the event loop included.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, overload

DIGEST_SIZE = 32


class Segment(NamedTuple):
    length: int
    digest: bytes


class Segments(Sequence[Segment]):
    """An immutable sequence that makes each `Segment` on demand. `lengths` gives the lengths alone."""

    def __init__(self, segments: Iterable[tuple[int, bytes]] = ()) -> None:
        self._lengths, self._digests = array("q"), bytearray()
        for length, digest in segments:
            if len(digest) != DIGEST_SIZE:
                raise ValueError(f"a segment's digest must have {DIGEST_SIZE} bytes, not {len(digest)}")
            self._lengths.append(length)
            self._digests += digest

    @property
    def lengths(self) -> Sequence[int]:
        return self._lengths

    def __len__(self) -> int:
        return len(self._lengths)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> "Segments": ...
    def __getitem__(self, index: int | slice) -> "Segment | Segments":
        if isinstance(index, slice):
            return Segments(self[number] for number in range(len(self))[index])
        length, start = self._lengths[index], index % len(self._lengths) * DIGEST_SIZE
        return Segment(length, bytes(self._digests[start : start + DIGEST_SIZE]))

    def __iter__(self) -> Iterator[Segment]:
        return (Segment(length, digest) for length, digest in self.pairs())

    def pairs(self) -> Iterator[tuple[int, bytes]]:
        """Iterate over (length, digest) tuples, which are cheaper to make than `Segment`s."""
        digests = memoryview(self._digests)
        for start, length in zip(range(0, len(digests), DIGEST_SIZE), self._lengths, strict=True):
            yield length, digests[start : start + DIGEST_SIZE].tobytes()

    def __add__(self, other: "Segments") -> "Segments":
        joined = Segments()
        joined._lengths, joined._digests = self._lengths + other._lengths, self._digests + other._digests
        return joined

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Segments):
            return NotImplemented
        return self._lengths == other._lengths and self._digests == other._digests
