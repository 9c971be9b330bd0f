"""Shares held in memory, for hosts that have no disk."""

from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.formats.address import Address
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import SEGMENT_SIZE, Buffer, Manifest


class MemorySource:
    """One file's bytes, with all that a host needs to seed them."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.manifest = Manifest.of_bytes(data)
        self.encoded = self.manifest.encode()
        self.head = Head.of(self.encoded)

    def segment(self, index: int) -> memoryview:
        return memoryview(self.data)[index * SEGMENT_SIZE : (index + 1) * SEGMENT_SIZE]

    def read(self, index: int, out: memoryview) -> None:
        segment = self.segment(index)
        out[: len(segment)] = segment


class MemoryJournal:
    def __init__(self) -> None:
        self._saved: dict[int, list[Saved]] = {}
        self._peers: list[Address] = []

    def segments(self) -> list[int]:
        return sorted(self._saved)

    def read(self, segment: int, block_size: int) -> list[Saved]:
        return self._saved[segment]

    def append(self, segment: int, saved: Saved) -> None:
        self._saved.setdefault(segment, []).append(saved)

    def discard(self, segment: int) -> None:
        self._saved.pop(segment, None)

    def keep_peers(self, addresses: list[Address]) -> None:
        self._peers = addresses

    def peers(self) -> list[Address]:
        return self._peers


class MemoryTarget:
    """Keeps what a fetch writes. Given to a later fetch, it is that fetch's saved work."""

    def __init__(self) -> None:
        self.segments: dict[int, bytes] = {}
        self.journal = MemoryJournal()
        self.finished = False

    @property
    def data(self) -> bytes:
        return b"".join(self.segments[index] for index in sorted(self.segments))

    def prepare(self, manifest: Manifest) -> set[int]:
        return set(self.segments)

    def write(self, index: int, data: memoryview) -> None:
        self.segments[index] = bytes(data)

    def read(self, index: int, out: memoryview) -> None:
        out[: len(self.segments[index])] = self.segments[index]

    def finish(self) -> None:
        self.finished = True


class MemoryDisk:
    """A node's stored files. Given to a later server, it is what that one finds after a restart."""

    def __init__(self) -> None:
        self.files: dict[str, bytearray] = {}

    def sizes(self) -> dict[str, int]:
        return {name: len(data) for name, data in self.files.items()}

    def exists(self, name: str) -> bool:
        return name in self.files

    def read(self, name: str, offset: int, size: int) -> bytes:
        return bytes(memoryview(self.files.get(name, b""))[offset : offset + size])

    def write(self, name: str, offset: int, data: Buffer) -> None:
        file = self.files.setdefault(name, bytearray())
        file += bytes(max(offset - len(file), 0))
        file[offset : offset + len(data)] = data

    def rename(self, old: str, new: str) -> None:
        self.files[new] = self.files.pop(old)

    def remove(self, name: str) -> None:
        self.files.pop(name, None)
