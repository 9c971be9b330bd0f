"""Which parts of which files make up each segment."""

from array import array
from bisect import bisect_right
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import accumulate

from p2pfountain.formats.entries import Entries, Entry


class Layout:
    """A map from segments to ranges of files. Building it visits every entry and segment."""

    def __init__(self, entries: Iterable[Entry], segment_lengths: Iterable[int]) -> None:
        self._files = Entries(entry for entry in entries if entry.size)
        self._file_starts = _starts(self._files.sizes)
        self._segment_starts = _starts(segment_lengths)

    def extents(
        self, index: int, skip: int = 0, length: int | None = None
    ) -> Iterator[tuple[Entry, int, slice]]:
        """Yield, for each file in a segment: its entry, the offset in it, and the part of the segment.

        With `skip` and `length`, it is as if the segment were just that range of it.
        """
        if not 0 <= index < len(self._segment_starts) - 1:
            raise IndexError(f"the share has no segment {index}")
        start = self._segment_starts[index] + skip
        length = self._segment_starts[index + 1] - start if length is None else length
        number = bisect_right(self._file_starts, start) - 1
        offset = start - self._file_starts[number]
        done = 0
        while done < length:
            entry = self._files[number]
            end = min(length, done + entry.size - offset)
            yield entry, offset, slice(done, end)
            number, offset, done = number + 1, 0, end

    def bytes_by_segment(self, paths: Container[bytes]) -> dict[int, int]:
        """Return how many bytes of these files each segment holds, omitting segments that hold none."""
        sizes = {}
        for index in range(len(self._segment_starts) - 1):
            parts = (part for entry, _, part in self.extents(index) if entry.path in paths)
            if size := sum(part.stop - part.start for part in parts):
                sizes[index] = size
        return sizes


def _starts(lengths: Iterable[int]) -> Sequence[int]:
    """Return the running totals, from 0. The generator lets other threads run, as one C call would not."""
    return array("q", (start for start in accumulate(lengths, initial=0)))
