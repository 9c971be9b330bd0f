"""The chunks of the files that were there before a fetch, by their keys. The files are only ever read."""

from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import NamedTuple

from p2pfountain.files.tree import Tree
from p2pfountain.formats.payloads.chunks import LEAST_SIZE_BITS, MOST_SIZE_BITS, Chunker, length_of
from p2pfountain.formats.payloads.key_table import KeyTable

MOST_KEYS = 2_800_000  # 64 MB; more bytes get larger chunks
# Up to this many bytes get the smallest chunks, which take half as long again to find.
_FINELY_CUT = 256 << 20
_BATCH = 8 << 20  # at least two of the longest chunks


class Part(NamedTuple):
    """A range of the file at `path` below `root`."""

    root: bytes
    path: bytes
    offset: int
    size: int


class OldChunks:
    """`parts` lie end to end, and a position counts from the start of the first. Call `scan` first."""

    def __init__(self, parts: Sequence[Part], share_id: bytes) -> None:
        self._parts = parts
        self._starts = array("q", accumulate((part.size for part in parts), initial=0))
        self.size = self._starts[-1]
        size_bits = LEAST_SIZE_BITS + (self.size > _FINELY_CUT)
        while self._keys_at(size_bits) > MOST_KEYS and size_bits < MOST_SIZE_BITS:
            size_bits += 1
        self.chunker = Chunker(share_id, size_bits)
        self._table = KeyTable(self._keys_at(size_bits) + len(parts), MOST_KEYS)
        self.position_of = self._table.get

    def _keys_at(self, size_bits: int) -> int:
        return int(0.9 * (self.size >> size_bits))  # with the groups; chunks average 1.22 times their size

    def scan(self, on_progress: Callable[[int], None]) -> None:
        """Read every part. `on_progress` is given the bytes done, and raises to stop."""
        add, position = self._table.add, 0
        for group, keys in self.chunker.groups(self._keys(on_progress)):
            add(group, position)
            for key in keys:
                add(key, position)
                position += length_of(key)

    def _keys(self, on_progress: Callable[[int], None]) -> Iterator[int]:
        buffer, position = memoryview(bytearray(min(_BATCH, self.size))), 0
        while position < self.size:
            on_progress(position)
            data = buffer[: self.size - position]
            self.read([(position, data)])
            keys = self.chunker.cut(data, (size for _, _, size in self._split(position, len(data))))
            if position + len(data) < self.size:
                keys.pop()  # It ends where the batch does, not where its content says.
            position += sum(map(length_of, keys))
            yield from keys

    def _split(self, position: int, length: int) -> Iterator[tuple[Part, int, int]]:
        """Yield each part in a range, with the offset in its file and the size."""
        number = bisect_right(self._starts, position) - 1
        while length:
            part, skip = self._parts[number], position - self._starts[number]
            size = min(part.size - skip, length)
            yield part, part.offset + skip, size
            number, position, length = number + 1, position + size, length - size

    def read(self, ranges: Sequence[tuple[int, memoryview]]) -> None:
        """Fill each buffer from its position. What cannot be read is zeros, for a hash to reject."""
        trees: dict[bytes, Tree] = {}
        with ExitStack() as stack:
            for position, out in ranges:
                for part, offset, size in self._split(position, len(out)):
                    if part.root not in trees:
                        trees[part.root] = stack.enter_context(Tree(part.root))
                    try:
                        is_read = trees[part.root].read_into(part.path, offset, out[:size])
                    except OSError:
                        is_read = False
                    if not is_read:
                        out[:size] = bytes(size)
                    out = out[size:]
