"""The scattered shares that a node keeps: for each its record, a label and some lots. Only jobs call it.

The node does not read the record, and serves blocks unchecked: whoever decodes them has the hashes. `scrub`
is what looks for damage.
"""

import contextlib
import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blake3 import blake3

from p2pfountain.errors import InputError, StorageError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.storage import proofs
from p2pfountain.storage.server.quota import Ledger, frame, unframe
from p2pfountain.storage.server.shard_file import HEADER_SIZE, Block, Lot, join_piece, split_piece
from p2pfountain.wire.fields import items, pack, typed, unpack

log = logging.getLogger("p2pfountain")
RECORD_PART = 4 << 20  # the most of a record in one answer


def id_of(record: Buffer) -> bytes:
    return blake3(record, derive_key_context="p2pfountain 1 scattered id").digest()


class Label(NamedTuple):
    name: bytes = b""
    peers: tuple[bytes, ...] = ()  # the other holders' packed addresses

    def encode(self) -> list[Any]:
        return [self.name, self.peers]

    @classmethod
    def decode(cls, fields: object) -> "Label":
        name, peers = items(fields, 2)
        return cls(typed(name, bytes), tuple(typed(peer, bytes) for peer in typed(peers, list)))


@dataclass
class Draft:
    name: str
    lot: Lot
    reserved: int
    written: set[int] = field(default_factory=set)


class Shelf:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._disk = ledger, ledger.disk
        self._lots: dict[bytes, dict[str, Lot]] = {}

    def ids(self) -> list[bytes]:
        names = self._ledger.names(r"[0-9a-f]{64}\.(record|label|\d+\.lot)")
        return [bytes.fromhex(text) for text in dict.fromkeys(name[:64] for name in names)]

    def _names(self, share: bytes, ending: str = r"(record|label|\d+\.lot)") -> list[str]:
        return self._ledger.names(rf"{share.hex()}\.{ending}")

    def size(self, share: bytes) -> int:
        return sum(map(self._ledger.size, self._names(share)))

    def label(self, share: bytes) -> Label:
        body = unframe(self._ledger.read(f"{share.hex()}.label"))
        return Label.decode(unpack(body, list)) if body else Label()

    def places(self, share: bytes) -> int:
        """Looks at the disk again, where a lot may have gone since."""
        with self._ledger.lock:
            lots = {}
            for name in self._names(share, r"\d+\.lot"):
                if lot := Lot.parse(self._disk.read(name, 0, HEADER_SIZE)):
                    lots[name] = lot
                    self._ledger.note(name, lot.size)
                elif self._disk.exists(name):
                    log.warning(
                        "a lot of the stored share %s... has a damaged header, and is passed over", name[:8]
                    )
                else:
                    self._ledger.remove(name)
            if lots:
                self._lots[share] = lots
            else:
                self._lots.pop(share, None)
        return bits.union(lot.places for lot in lots.values())

    def record(self, share: bytes, offset: int) -> bytes:
        return self._disk.read(f"{share.hex()}.record", offset, RECORD_PART)

    def has_record(self, share: bytes) -> bool:
        return id_of(self._ledger.read(f"{share.hex()}.record")) == share

    def _find(self, share: bytes, stripe: int, places: int) -> list[tuple[str, Lot, int]]:
        """The lots that hold these places, each with its part of them."""
        if share not in self._lots:
            self.places(share)
        found = []
        for name, lot in self._lots.get(share, {}).items():
            if places & lot.places and stripe < lot.stripes:
                found.append((name, lot, places & lot.places))
                places &= ~lot.places
        if places or not found:
            raise InputError("it does not hold those blocks.")
        return found

    def read(self, share: bytes, stripe: int, places: int) -> bytes:
        """A piece. Zeros stand in for what the disk has lost."""
        blocks: dict[int, Block] = {}
        for name, lot, part in self._find(share, stripe, places):
            extents = lot.extents(stripe, part)
            piece = b"".join([self._disk.read(name, at, size).ljust(size, b"\0") for at, size in extents])
            if part == places:
                return piece
            blocks.update(split_piece(piece, part, lot.block_size, lot.proof_size))
        return join_piece(blocks[place] for place in sorted(blocks))

    def scrub(self, share: bytes, stripe: int, places: int) -> int:
        """Those of the places that fail their checksums."""
        return bits.of(
            place
            for _, lot, part in self._find(share, stripe, places)
            for place, block in split_piece(
                self.read(share, stripe, part), part, lot.block_size, lot.proof_size
            )
            if not proofs.is_intact(stripe, place, *block)
        )

    def mend(self, share: bytes, stripe: int, places: int, piece: Buffer) -> None:
        """Write over damaged blocks."""
        with self._ledger.lock:
            found = self._find(share, stripe, places)
            _, block_size, proof_size, _ = found[0][1]
            if len(piece) != places.bit_count() * (block_size + proof_size):
                raise InputError("the blocks to mend have the wrong size.")
            blocks = dict(split_piece(piece, places, block_size, proof_size))
            for name, lot, part in found:
                data = memoryview(join_piece(blocks[place] for place in bits.members(part)))
                for at, size in lot.extents(stripe, part):
                    self._disk.write(name, at, data[:size])
                    data = data[size:]

    def open(self, lot: Lot, extra: int) -> Draft:
        """Reserve room for a lot, and `extra` bytes for the record and the label."""
        return Draft(self._ledger.reserve(lot.size + extra), lot, lot.size + extra)

    def put(self, draft: Draft, stripe: int, piece: Buffer) -> None:
        if stripe >= draft.lot.stripes or len(piece) != draft.lot.piece_size:
            raise InputError("the piece does not fit its lot.")
        self._disk.write(draft.name, draft.lot.start(stripe), piece)
        draft.written.add(stripe)

    def abandon(self, draft: Draft) -> None:
        self._ledger.drop(draft.name)

    def seal(self, share: bytes, draft: Draft | None, record: bytes, label: Label) -> None:
        """Keep the draft, if any, with the label. An empty `record` stands for the one that is here."""
        if draft and len(draft.written) < draft.lot.stripes:
            raise InputError("the lot is not complete.")
        if not (id_of(record) == share if record else self.has_record(share)):
            raise InputError("the record is not this share's.")
        ledger, start = self._ledger, share.hex()
        wanted = {f"{start}.label": frame(pack(label.encode()))} | (
            {f"{start}.record": record} if record else {}
        )
        if draft:
            self._disk.write(draft.name, 0, draft.lot.header())
        with ledger.lock:
            spare = draft.reserved - draft.lot.size if draft else 0
            ledger.check_room(sum(len(data) - ledger.size(name) for name, data in wanted.items()) - spare)
            is_new = not self._names(share)
            try:
                for name, data in wanted.items():
                    if ledger.read(name) != data:
                        ledger.replace(name, data)
                if draft:
                    self._keep(share, draft)
            except StorageError:
                if is_new:
                    with contextlib.suppress(StorageError):
                        self.discard(share)
                raise
            self.places(share)

    def _keep(self, share: bytes, draft: Draft) -> None:
        if not draft.lot.places & ~self.places(share):  # another repair was here first
            self.abandon(draft)
            return
        number = max((int(name.split(".")[1]) for name in self._names(share, r"\d+\.lot")), default=0)
        self._ledger.rename(draft.name, f"{share.hex()}.{number + 1}.lot", draft.lot.size)

    def discard(self, share: bytes) -> int:
        """Returns the bytes that it freed."""
        with self._ledger.lock:
            size = self.size(share)
            self._lots.pop(share, None)
            for name in self._names(share):
                self._ledger.remove(name)
        return size
