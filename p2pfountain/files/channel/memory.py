"""What a member of a channel remembers between runs: the newest version, and its peers."""

from collections.abc import Iterable
from typing import NamedTuple

import msgpack

from p2pfountain.files.state import StateFolder
from p2pfountain.formats.address import Address
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.version import Version, newest_of

MEMORY_VERSION = 1


class Memory(NamedTuple):
    newest: Version | None = None
    peers: tuple[Address, ...] = ()  # the latest first
    published: bytes = b""  # the id of the share that was last published from here

    @classmethod
    def merge(cls, memories: Iterable["Memory"]) -> "Memory":
        merged = cls()
        for one in memories:
            peers = tuple(dict.fromkeys([*merged.peers, *one.peers]))
            merged = cls(newest_of(merged.newest, one.newest), peers, merged.published or one.published)
        return merged


class MemoryFile(NamedTuple):
    """The record `name` in `folder`. Its methods raise `StorageError`."""

    folder: StateFolder
    name: str
    channel_id: bytes

    def load(self) -> Memory:
        if (data := self.folder.load(self.name, MEMORY_VERSION)) is None:
            return Memory()
        encoded, peers, published = msgpack.unpackb(data, use_list=False)[:3]
        return Memory(Version.decode(encoded, self.channel_id) if encoded else None, peers, published)

    def save(self, memory: Memory) -> None:
        fields = [memory.newest.encoded if memory.newest else b"", memory.peers, memory.published]
        self.folder.save(self.name, MEMORY_VERSION, msgpack.packb(fields))


def tag_of(any_id: bytes) -> str:
    """A name for the files of a channel or share. The id itself would grant access."""
    return digest(b"channel" + any_id)[:8].hex()
