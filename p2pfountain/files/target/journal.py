"""Undecoded blocks and known peers, kept in a fetch's scratch folder. docs/state.md gives the format.

All of it only saves time, and a segment is still verified by its hash. So nothing here is synced, what
fails its checksum is dropped, and a failure of the disk is left for the next real write to report.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from blake3 import blake3

from p2pfountain.errors import InputError
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.kernels.packets import POSITION_BITS, STREAM_BITS

_VERSION = 1
_CHECK_SIZE = 16
_HEADER = struct.Struct(f"<BI{_CHECK_SIZE}s")  # version, the body's length, its checksum
_COUNT = struct.Struct("<I")
_NAME = struct.Struct("<IHH")  # stream, first position, blocks
_LONGEST_BODY = 2 * SEGMENT_SIZE
_SUFFIX = ".blocks"


class Saved(NamedTuple):
    names: list[tuple[int, int, int]]
    data: bytes


def _plain(path: str, flags: int) -> int:
    """Never write through a symlink, nor wait on a pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0), 0o600)


def _record(label: str, body: bytes) -> bytes:
    return _HEADER.pack(_VERSION, len(body), _checksum(label, body)) + body


def _checksum(label: str, body: bytes) -> bytes:
    return blake3(label.encode()).update(body).digest(_CHECK_SIZE)


def _next_body(label: str, file: BinaryIO) -> bytes | None:
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        return None
    version, length, checksum = _HEADER.unpack(header)
    if version != _VERSION or length > _LONGEST_BODY:
        return None
    body = file.read(length)
    return body if len(body) == length and _checksum(label, body) == checksum else None


def parse_blocks(body: bytes, block_size: int) -> Saved | None:
    end = _COUNT.size + _NAME.size * int.from_bytes(body[: _COUNT.size], "little")
    if end > len(body):
        return None
    names = list(_NAME.iter_unpack(body[_COUNT.size : end]))
    if any(
        stream >> STREAM_BITS or position + count > 1 << POSITION_BITS for stream, position, count in names
    ):
        return None
    whole = sum(count for _, _, count in names) * block_size == len(body) - end
    return Saved(names, body[end:]) if whole else None


class FileJournal:
    """Only the holder of the staging lock may call anything but `peers`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def segments(self) -> list[int]:
        with suppress(OSError):
            stems = [
                name.removesuffix(_SUFFIX) for name in os.listdir(self._folder) if name.endswith(_SUFFIX)
            ]
            return sorted(
                {int(stem) for stem in stems if stem.isascii() and stem.isdigit() and len(stem) < 9}
            )
        return []

    def read(self, segment: int, block_size: int) -> Iterator[Saved]:
        """The sound records. What follows them is cut off, so that the next can be appended."""
        name = f"{segment}{_SUFFIX}"
        with suppress(OSError), open(self._folder / name, "r+b", opener=_plain) as file:
            sound = 0
            while (body := _next_body(name, file)) and (saved := parse_blocks(body, block_size)):
                sound = file.tell()
                yield saved
            file.truncate(sound)

    def append(self, segment: int, saved: Saved) -> None:
        name = f"{segment}{_SUFFIX}"
        body = b"".join(
            [_COUNT.pack(len(saved.names)), *(_NAME.pack(*run) for run in saved.names), saved.data]
        )
        with suppress(OSError), open(self._folder / name, "ab", buffering=0, opener=_plain) as file:
            sound, record = file.tell(), _record(name, body)
            # A torn record, as a full disk leaves, would hide all that follow it.
            if file.write(record) != len(record):
                file.truncate(sound)

    def discard(self, segment: int) -> None:
        with suppress(OSError):
            os.unlink(self._folder / f"{segment}{_SUFFIX}")

    def keep_peers(self, addresses: list[tuple[str, int]]) -> None:
        body = " ".join(join_address(*address) for address in addresses).encode()
        with suppress(OSError):
            with open(self._folder / "peers.new", "wb", opener=_plain) as file:
                file.write(_record("peers", body))
            os.replace(self._folder / "peers.new", self._folder / "peers")

    def peers(self) -> list[tuple[str, int]]:
        path = self._folder / "peers"
        with suppress(OSError, InputError, UnicodeDecodeError):
            # In a folder such as /tmp, someone else could have left addresses for us to call.
            if path.is_file() and (not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()):
                with open(path, "rb") as file:
                    return list(map(split_address, (_next_body("peers", file) or b"").decode().split()))
        return []
