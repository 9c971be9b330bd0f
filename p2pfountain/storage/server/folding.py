"""One node's coded blocks for one time slot, and the deposits that are folded into them.

Each deposit is kept with its factors. So the blocks can be decoded whichever producers have reached this
node, and whatever plan they worked from.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack

MAX_BLOCKS = 4096  # of all producers together
MAX_SLOT_SIZE = 64 << 20  # on one node


class Deposit(NamedTuple):
    """What identifies one producer's data in a slot."""

    producer: str
    digest: bytes
    size: int
    blocks: int  # that the plan gives the producer; what the deposit leaves of them is zeros


class Fold(NamedTuple):
    """A deposit, and the factors with which its blocks are added into one node's shards."""

    deposit: Deposit
    factors: dict[int, bytes]  # for each shard, one for each of the deposit's blocks

    def columns(self) -> list[int]:
        """The indexes of the deposit's blocks that go into any of these shards. Only they are sent."""
        return [
            column for column, factors in enumerate(zip(*self.factors.values(), strict=True)) if any(factors)
        ]

    def encode(self) -> list[Any]:
        return [*self.deposit, list(self.factors.items())]

    @classmethod
    def decode(cls, fields: object) -> Self:
        producer, digest, size, blocks, rows = items(fields, 5)
        deposit = Deposit(
            typed(producer, str), typed(digest, bytes), natural(size), natural(blocks, MAX_BLOCKS + 1)
        )
        if not blocks:
            raise ProtocolError("a deposit of no blocks")
        return cls(deposit, _rows(rows, blocks))


def _rows(value: object, width: int) -> dict[int, bytes]:
    pairs = (items(pair, 2) for pair in typed(value, list))
    rows = {natural(shard): typed(row, bytes) for shard, row in pairs}
    if any(len(row) != width for row in rows.values()):
        raise ProtocolError("a row of the wrong length")
    return rows


@dataclass
class Folded:
    """One node's part of a slot: its coded blocks, and the folds that they are the sum of."""

    block_size: int
    blocks: dict[int, bytes] = field(default_factory=dict)  # by shard
    folds: dict[str, Fold] = field(default_factory=dict)  # by producer

    def add(self, fold: Fold, sent: Buffer) -> None:
        """Add a deposit into the blocks: the paper's c = c + βx. `sent` holds those of `fold.columns()`."""
        from p2pfountain.kernels.field import field as galois_field  # imports numpy

        columns, size = fold.columns(), self.block_size
        if not columns or len(sent) != len(columns) * size:
            raise InputError("the deposit's blocks do not match its factors.")
        if len(self.blocks.keys() | fold.factors.keys()) * size > MAX_SLOT_SIZE:
            raise InputError("the slot would be too large for one node.")
        for shard, factors in fold.factors.items():
            block = bytearray(self.blocks.get(shard) or size)
            galois_field().multiply_add_rows(block, bytes(factors[at] for at in columns), sent, size)
            self.blocks[shard] = bytes(block)
        self.folds[fold.deposit.producer] = fold

    def encode(self) -> bytes:
        return pack(
            [self.block_size, list(self.blocks.items()), [fold.encode() for fold in self.folds.values()]]
        )

    @classmethod
    def decode(cls, data: Buffer) -> Self:
        block_size, blocks, folds = items(unpack(bytes(data), list), 3)
        block_size = natural(block_size, MAX_SLOT_SIZE + 1)
        by_producer = {fold.deposit.producer: fold for fold in map(Fold.decode, typed(folds, list))}
        folded = cls(block_size, _rows(blocks, block_size), by_producer)
        if any(not fold.factors.keys() <= folded.blocks.keys() for fold in by_producer.values()):
            raise ProtocolError("factors for a shard that has no block")
        return folded
