"""The layout of a shard file, which holds some shards of one scattered share.

After the header comes one piece for each stripe. A piece, here and on the wire, is its shards' blocks in
order, and then their proofs.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.storage.server.quota import FRAME_SIZE, frame, unframe

MAX_SHARDS = 4096
_HEADER = struct.Struct(f"<III{MAX_SHARDS // 8}s")
HEADER_SIZE = FRAME_SIZE + _HEADER.size


class Block(NamedTuple):
    data: Buffer
    proof: Buffer


def join_piece(blocks: Iterable[Block]) -> bytes:
    listed = list(blocks)
    return b"".join([*(block.data for block in listed), *(block.proof for block in listed)])


def split_piece(piece: Buffer, shards: int, block_size: int, proof_size: int) -> Iterator[tuple[int, Block]]:
    view, proofs = memoryview(piece), shards.bit_count() * block_size
    for row, shard in enumerate(bits.members(shards)):
        proof = proofs + row * proof_size
        yield shard, Block(view[row * block_size : (row + 1) * block_size], view[proof : proof + proof_size])


class ShardFile(NamedTuple):
    """A shard file's header, and the offsets that follow from it."""

    stripes: int
    block_size: int
    proof_size: int
    shards: int  # a bitmap

    @property
    def piece_size(self) -> int:
        return self.shards.bit_count() * (self.block_size + self.proof_size)

    def start(self, stripe: int) -> int:
        return HEADER_SIZE + stripe * self.piece_size

    @property
    def size(self) -> int:
        return self.start(self.stripes)

    def extents(self, stripe: int, shards: int) -> list[tuple[int, int]]:
        """Offsets and lengths in the file which, end to end, are the piece of some of its shards."""
        start = self.start(stripe)
        if shards == self.shards:
            return [(start, self.piece_size)]
        rows = bits.of(row for row, shard in enumerate(bits.members(self.shards)) if shards >> shard & 1)
        proofs = start + self.shards.bit_count() * self.block_size
        return [
            (base + first * size, count * size)
            for base, size in ((start, self.block_size), (proofs, self.proof_size))
            for first, count in bits.runs(rows)
        ]

    def header(self) -> bytes:
        return frame(_HEADER.pack(*self[:3], self.shards.to_bytes(MAX_SHARDS // 8, "little")))

    @classmethod
    def parse(cls, header: bytes) -> Self | None:
        if len(header) != HEADER_SIZE or (body := unframe(header)) is None:
            return None
        stripes, block_size, proof_size, shards = _HEADER.unpack(body)
        return cls(stripes, block_size, proof_size, int.from_bytes(shards, "little"))
