"""A segment as a row of chunks and groups, and where on this machine each of them is."""

import enum
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from p2pfountain.formats.payloads.chunks import MOST_CHUNKS, MOST_GROUPS, length_of
from p2pfountain.formats.payloads.payload import EVERY, Range, Selection, merged
from p2pfountain.runtime import bits
from p2pfountain.wire.fields import ProtocolError


class Where(enum.Enum):
    """Where a piece's bytes are, and so what its position counts from."""

    MISSING = enum.auto()
    OLD = enum.auto()  # in the files that were here before
    FETCHED = enum.auto()  # in a verified segment of this fetch
    EARLIER = enum.auto()  # in a missing piece of the same segment
    ZEROS = enum.auto()


@dataclass(slots=True)
class Piece:
    key: int
    start: int
    end: int
    is_chunk: bool
    where: Where = Where.MISSING
    position: int = 0


def _row(keys: Iterable[int], start: int, is_chunk: bool) -> Iterator[Piece]:
    for key in keys:
        if not length_of(key):
            raise ProtocolError("a chunk with no bytes")
        yield Piece(key, start, start := start + length_of(key), is_chunk)


class Pieces:
    """Begins with the keys of all groups or of all chunks. Raises ProtocolError if they do not fit."""

    def __init__(self, size_bits: int, keys: Sequence[int], length: int, are_chunks: bool) -> None:
        self.size_bits, self.length = size_bits, length
        self.row = list(_row(keys, 0, are_chunks))
        self.groups = EVERY  # the set of those that are divided into chunks
        self.divided: list[Piece] = []
        if len(keys) > (MOST_CHUNKS if are_chunks else MOST_GROUPS):
            raise ProtocolError("more keys than a segment may have")
        if not self.row or self.row[-1].end != length:
            raise ProtocolError("chunks that do not add up to their segment")

    def missing(self) -> list[Piece]:
        return [piece for piece in self.row if piece.where is Where.MISSING]

    def missing_groups(self) -> int:
        return bits.of(number for number, piece in enumerate(self.row) if piece.where is Where.MISSING)

    def divide(self, keys: Sequence[int]) -> None:
        """Put chunks in the place of the missing groups."""
        if len(keys) > MOST_CHUNKS:
            raise ProtocolError("more keys than a segment may have")
        self.groups, self.divided = self.missing_groups(), self.missing()
        row: list[Piece] = []
        remaining = iter(keys)
        for group in self.row:
            if group.where is not Where.MISSING:
                row.append(group)
                continue
            for chunk in _row(remaining, group.start, True):
                row.append(chunk)
                if chunk.end >= group.end:
                    break
            if not row or row[-1].end != group.end:
                raise ProtocolError("chunks that do not add up to their group")
        self.row = row

    def selection(self) -> Selection:
        chunks = (piece for piece in self.row if piece.is_chunk)
        missing = bits.of(number for number, piece in enumerate(chunks) if piece.where is Where.MISSING)
        return Selection(self.size_bits, self.groups, missing, self.has_context)

    @property
    def has_context(self) -> bool:
        """Whether all that is not missing can be put in place before the payload is."""
        return all(piece.where is not Where.EARLIER for piece in self.row)

    def ranges(self, where: Where = Where.MISSING) -> list[Range]:
        return merged((piece.start, piece.end) for piece in self.row if piece.where is where)

    def runs(self, where: Where) -> list[tuple[int, int, int]]:
        """The position, start and end of each run of such pieces that lie together in both places."""
        runs: list[tuple[int, int, int]] = []
        for piece in self.row:
            if piece.where is where:
                position, start, end = runs[-1] if runs else (0, 0, -1)
                if end == piece.start and position + end - start == piece.position:
                    runs[-1] = position, start, piece.end
                else:
                    runs.append((piece.position, piece.start, piece.end))
        return runs

    @property
    def missing_bytes(self) -> int:
        return sum(piece.end - piece.start for piece in self.missing())
