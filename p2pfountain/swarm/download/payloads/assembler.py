"""Finding the chunks that are on this machine, and making segments of them and of payloads.

Whatever a key or a payload says, only a segment with the manifest's hash is written.
"""

import threading
from functools import cached_property
from itertools import takewhile

from p2pfountain.errors import StorageError
from p2pfountain.files.target.existing.old_chunks import OldChunks
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.payloads import payload
from p2pfountain.formats.payloads.chunks import FIRST_COPY_SIZE_BITS, Chunker
from p2pfountain.formats.payloads.key_table import KeyTable
from p2pfountain.swarm.download.payloads.pieces import Piece, Pieces, Where
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.store import Reusing, Writable

MOST_FETCHED_KEYS = 1_400_000  # 32 MB, for 56 GB of a first copy
_WORTH_REPEATS = 8  # they must be this part of what is missing, since they cost zstd its dictionary
_OFFSET_BITS = 24  # of a position in what was fetched, below the segment's number


class Assembler:
    def __init__(self, share_id: bytes, inventory: Inventory, target: Writable) -> None:
        self._id, self._inventory, self._target = share_id, inventory, target
        self._reusing = target if isinstance(target, Reusing) else None
        self.old: OldChunks | None = None
        self._fetched = KeyTable(0, MOST_FETCHED_KEYS)
        self._adding = threading.Lock()

    @property
    def reuses(self) -> bool:
        return self._reusing is not None

    @cached_property
    def chunker(self) -> Chunker:
        return self.old.chunker if self.old else Chunker(self._id, FIRST_COPY_SIZE_BITS)

    @cached_property
    def _zeros_key(self) -> int:
        """Nothing in a run of zeros ends a chunk, so all but those at its ends are of the greatest length."""
        return self.chunker.key(bytes(self.chunker.longest))

    def look_up(self, pieces: Pieces) -> None:
        """Say where the pieces are that were missing, as far as they are here by now."""
        old, fetched, zeros_key = self.old, self._fetched, self._zeros_key
        for piece in pieces.missing():
            if piece.key == zeros_key:
                piece.where = Where.ZEROS
            elif old and (position := old.position_of(piece.key)) is not None:
                piece.where, piece.position = Where.OLD, position
            elif (position := fetched.get(piece.key)) is not None:
                piece.where, piece.position = Where.FETCHED, position

    def find_repeats(self, pieces: Pieces) -> None:
        """The last step of a search: a chunk that the segment has twice is missing only once."""
        first: dict[int, int] = {}
        repeats = [one for one in pieces.missing() if first.setdefault(one.key, one.start) != one.start]
        if sum(one.end - one.start for one in repeats) * _WORTH_REPEATS >= pieces.missing_bytes:
            for piece in repeats:
                piece.where, piece.position = Where.EARLIER, first[piece.key]

    def match_ends(self, pieces: Pieces) -> None:
        """For a job: look for the chunks at a segment's ends right beside their neighbours.

        They were cut where the segment ends, so the old files, which were cut elsewhere, have no such keys.
        """
        old = self.old
        assert old
        for row in pieces.row, pieces.row[::-1]:
            missing = list(takewhile(lambda piece: piece.where is Where.MISSING, row))
            if len(missing) == len(row) or (anchor := row[len(missing)]).where is not Where.OLD:
                continue
            for piece in reversed(missing):
                position, length = anchor.position + piece.start - anchor.start, piece.end - piece.start
                if not 0 <= position <= old.size - length:
                    break
                old.read([(position, found := memoryview(bytearray(length)))])
                if old.chunker.key(found) != piece.key:
                    break
                piece.where, piece.position = Where.OLD, position

    def assemble(self, index: int, pieces: Pieces | None, level: int, data: bytes | memoryview) -> bool:
        """For a job: make a segment and write it, if it is right. Without `pieces`, `data` is all of it."""
        length, expected = self._inventory.segment(index)
        buffer = self._inventory.coder.take(length)
        try:
            segment = buffer[:length]
            if pieces and not self._gather(pieces, segment):
                return False
            ranges, repeats = (pieces.ranges(), pieces.runs(Where.EARLIER)) if pieces else ([(0, length)], [])
            if ranges and not payload.unpack(data, level, ranges, not repeats, segment):
                return False
            for position, start, end in repeats:
                segment[start:end] = segment[position : position + end - start]
            if digest(segment) != expected:
                return False
            self.write(index, segment)
            return True
        finally:
            self._inventory.coder.give(buffer)

    def _gather(self, pieces: Pieces, segment: memoryview) -> bool:
        for start, end in pieces.ranges(Where.ZEROS):
            segment[start:end] = bytes(end - start)
        if self.old:
            self.old.read([(position, segment[start:end]) for position, start, end in pieces.runs(Where.OLD)])
        try:
            for position, start, end in pieces.runs(Where.FETCHED):
                assert self._reusing
                self._reusing.read_part(*divmod(position, 1 << _OFFSET_BITS), segment[start:end])
        except StorageError:
            return False
        return True

    def copy(self, original: int, index: int) -> bool:
        """For a job: write a segment that has the same hash as a verified one."""
        length = self._inventory.segment(index).length
        if self._inventory.segment(original) != self._inventory.segment(index):
            return False
        buffer = self._inventory.coder.take(length)
        try:
            try:
                self._inventory.read(original, buffer)
            except StorageError:
                return False
            self.write(index, buffer[:length])
            return True
        finally:
            self._inventory.coder.give(buffer)

    def write(self, index: int, data: memoryview) -> None:
        """For a job: store a segment whose hash is right."""
        if index < self._inventory.first_content:
            self._inventory.manifest_piece(index)[:] = data
        else:
            self._target.write(index - self._inventory.first_content, data)

    def learn(self, index: int, pieces: Pieces) -> None:
        """For a job: note the new chunks of a segment that has been written."""
        new: list[Piece] = [*pieces.divided, *pieces.missing()]
        base = index - self._inventory.first_content << _OFFSET_BITS
        with self._adding:
            for piece in new:
                self._fetched.add(piece.key, base | piece.start)
