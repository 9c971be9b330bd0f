"""The scattered shares that a node stores: for each its record, a label and some shard files.

The node does not parse the record, and serves blocks unchecked: whoever decodes them has the hashes. `scrub`
is what looks for damage.
"""

import contextlib
import logging
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blake3 import blake3

from p2pfountain.errors import InputError, StorageError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.storage import proofs
from p2pfountain.storage.server.quota import Quota, frame, unframe
from p2pfountain.storage.server.shard_file import HEADER_SIZE, Block, ShardFile, join_piece, split_piece
from p2pfountain.wire.fields import items, pack, typed, unpack

log = logging.getLogger("p2pfountain")
RECORD_PART = 4 << 20  # the most of a record in one answer
_SHARD_FILE = r"\d+\.lot"  # the ends of names on disk, as patterns
_ANY_FILE = rf"(record|label|{_SHARD_FILE})"


def id_of(record: Buffer) -> bytes:
    """The id of the scattered share that has this encoded record."""
    return blake3(record, derive_key_context="p2pfountain 1 scattered id").digest()


class Label(NamedTuple):
    """A share's name and its other holders. Unlike the record, it is not covered by the id."""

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
    """A shard file that is being written, and has no final name yet."""

    name: str
    file: ShardFile
    reserved: int
    written: int = 0  # a bitmap of stripes
    lock: threading.Lock = field(default_factory=threading.Lock)  # for `written`, as puts run side by side


class ShardStore:
    """Reads and writes the files of scattered shares. Its methods block, so only jobs call them."""

    def __init__(self, quota: Quota) -> None:
        self._quota, self._disk = quota, quota.disk
        self._files: dict[bytes, dict[str, ShardFile]] = {}

    def ids(self) -> list[bytes]:
        names = self._quota.names(rf"[0-9a-f]{{64}}\.{_ANY_FILE}")
        return [bytes.fromhex(text) for text in dict.fromkeys(name[:64] for name in names)]

    def _names(self, share: bytes, ending: str = _ANY_FILE) -> list[str]:
        return self._quota.names(rf"{share.hex()}\.{ending}")

    def size(self, share: bytes) -> int:
        return sum(map(self._quota.size, self._names(share)))

    def label(self, share: bytes) -> Label:
        body = unframe(self._quota.read(f"{share.hex()}.label"))
        return Label.decode(unpack(body, list)) if body else Label()

    def shards(self, share: bytes) -> int:
        """The bitmap of the shards held. It reads the headers again, since a file may have gone."""
        with self._quota.lock:
            files = {}
            for name in self._names(share, _SHARD_FILE):
                if file := ShardFile.parse(self._disk.read(name, 0, HEADER_SIZE)):
                    files[name] = file
                    self._quota.set_size(name, file.size)
                elif self._disk.exists(name):
                    log.warning(
                        "a shard file of the stored share %s... has a damaged header, and is passed over",
                        name[:8],
                    )
                else:
                    self._quota.remove(name)
            if files:
                self._files[share] = files
            else:
                self._files.pop(share, None)
        return bits.union(file.shards for file in files.values())

    def record(self, share: bytes, offset: int) -> bytes:
        return self._disk.read(f"{share.hex()}.record", offset, RECORD_PART)

    def has_record(self, share: bytes) -> bool:
        return id_of(self._quota.read(f"{share.hex()}.record")) == share

    def _find(self, share: bytes, stripe: int, shards: int) -> list[tuple[str, ShardFile, int]]:
        """The shard files that hold these shards, each with its part of them."""
        if share not in self._files:
            self.shards(share)
        found = []
        for name, file in self._files.get(share, {}).items():
            if shards & file.shards and stripe < file.stripes:
                found.append((name, file, shards & file.shards))
                shards &= ~file.shards
        if shards or not found:
            raise InputError("it does not hold those blocks.")
        return found

    def read(self, share: bytes, stripe: int, shards: int) -> bytes:
        """The piece of these shards in one stripe. Zeros stand in for what the disk has lost."""
        blocks: dict[int, Block] = {}
        for name, file, part in self._find(share, stripe, shards):
            extents = file.extents(stripe, part)
            piece = b"".join([self._disk.read(name, at, size).ljust(size, b"\0") for at, size in extents])
            if part == shards:
                return piece
            blocks.update(split_piece(piece, part, file.block_size, file.proof_size))
        return join_piece(blocks[shard] for shard in sorted(blocks))

    def scrub(self, share: bytes, stripe: int, shards: int) -> int:
        """The bitmap of those shards whose blocks in the stripe fail their checksums."""
        return bits.of(
            shard
            for _, file, part in self._find(share, stripe, shards)
            for shard, block in split_piece(
                self.read(share, stripe, part), part, file.block_size, file.proof_size
            )
            if not proofs.is_intact(stripe, shard, *block)
        )

    def overwrite(self, share: bytes, stripe: int, shards: int, piece: Buffer) -> None:
        """Write over damaged blocks."""
        with self._quota.lock:
            found = self._find(share, stripe, shards)
            _, block_size, proof_size, _ = found[0][1]
            if len(piece) != shards.bit_count() * (block_size + proof_size):
                raise InputError("the blocks to overwrite have the wrong size.")
            blocks = dict(split_piece(piece, shards, block_size, proof_size))
            for name, file, part in found:
                data = memoryview(join_piece(blocks[shard] for shard in bits.members(part)))
                for at, size in file.extents(stripe, part):
                    self._disk.write(name, at, data[:size])
                    data = data[size:]

    def open(self, file: ShardFile, extra: int) -> Draft:
        """Reserve room for a shard file, and `extra` bytes for the record and the label."""
        return Draft(self._quota.reserve(file.size + extra), file, file.size + extra)

    def put(self, draft: Draft, stripe: int, piece: Buffer) -> None:
        if stripe >= draft.file.stripes or len(piece) != draft.file.piece_size:
            raise InputError("the piece does not fit its shard file.")
        self._disk.write(draft.name, draft.file.start(stripe), piece)
        with draft.lock:
            draft.written |= 1 << stripe

    def abandon(self, draft: Draft) -> None:
        self._quota.drop(draft.name)

    def commit(self, share: bytes, draft: Draft | None, record: bytes, label: Label) -> None:
        """Store the record, the label and the draft, if any. An empty `record` means the one here."""
        if draft and draft.written.bit_count() < draft.file.stripes:
            raise InputError("the shard file is not complete.")
        if not (id_of(record) == share if record else self.has_record(share)):
            raise InputError("the record is not this share's.")
        quota, start = self._quota, share.hex()
        wanted = {f"{start}.label": frame(pack(label.encode()))} | (
            {f"{start}.record": record} if record else {}
        )
        if draft:
            self._disk.write(draft.name, 0, draft.file.header())
        with quota.lock:
            spare = draft.reserved - draft.file.size if draft else 0
            quota.check_room(sum(len(data) - quota.size(name) for name, data in wanted.items()) - spare)
            is_new = not self._names(share)
            try:
                for name, data in wanted.items():
                    if quota.read(name) != data:
                        quota.replace(name, data)
                if draft:
                    self._rename_draft(share, draft)
            except Exception:
                if is_new:
                    with contextlib.suppress(StorageError):
                        self.discard(share)
                raise
            self.shards(share)

    def _rename_draft(self, share: bytes, draft: Draft) -> None:
        if not draft.file.shards & ~self.shards(share):  # another repair was here first
            self.abandon(draft)
            return
        number = max((int(name.split(".")[1]) for name in self._names(share, _SHARD_FILE)), default=0)
        self._quota.rename(draft.name, f"{share.hex()}.{number + 1}.lot", draft.file.size)

    def discard(self, share: bytes) -> int:
        """Delete the share's files, and return the bytes freed."""
        with self._quota.lock:
            size = self.size(share)
            self._files.pop(share, None)
            for name in self._names(share):
                self._quota.remove(name)
        return size
