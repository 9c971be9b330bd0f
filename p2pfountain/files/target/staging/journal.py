"""Undecoded blocks and known peers, kept in a fetch's scratch folder. docs/specs/state.md gives the format.

All of it only saves time, and a segment is still verified by its hash. So nothing here is synced, what
fails its checksum is dropped, and a failure of the disk is left for the next real write to report.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from p2pfountain.errors import InputError
from p2pfountain.files.records import LogFormat
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.kernels.packets import POSITION_BITS, STREAM_BITS

_FORMAT = LogFormat(version=1, max_body_size=2 * SEGMENT_SIZE)
_COUNT = struct.Struct("<I")
_NAME = struct.Struct("<IHH")  # stream, first position, blocks
_SUFFIX = ".blocks"


class Saved(NamedTuple):
    """Undecoded blocks, end to end, and the (stream, first position, count) of each run of them."""

    names: list[tuple[int, int, int]]
    data: bytes


def _open_safely(path: str, flags: int) -> int:
    """An opener for `open` that neither follows a symlink nor waits on a pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0), 0o600)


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
    """The journal in a scratch folder. Every method but `peers` needs the staging lock."""

    def __init__(self, folder: Path | bytes) -> None:
        self.folder = Path(os.fsdecode(folder))

    def segments(self) -> list[int]:
        with suppress(OSError):
            stems = [name.removesuffix(_SUFFIX) for name in os.listdir(self.folder) if name.endswith(_SUFFIX)]
            return sorted(
                {int(stem) for stem in stems if stem.isascii() and stem.isdigit() and len(stem) < 9}
            )
        return []

    def read(self, segment: int, block_size: int) -> Iterator[Saved]:
        """Yield a segment's intact records, then cut off the rest so that later appends can be read."""
        name = f"{segment}{_SUFFIX}"
        with suppress(OSError), open(self.folder / name, "r+b", opener=_open_safely) as file:
            intact = 0
            while (body := _FORMAT.read(file, name.encode())) and (saved := parse_blocks(body, block_size)):
                intact = file.tell()
                yield saved
            file.truncate(intact)

    def append(self, segment: int, saved: Saved) -> None:
        name = f"{segment}{_SUFFIX}"
        body = b"".join(
            [_COUNT.pack(len(saved.names)), *(_NAME.pack(*run) for run in saved.names), saved.data]
        )
        with suppress(OSError), open(self.folder / name, "ab", buffering=0, opener=_open_safely) as file:
            intact, record = file.tell(), _FORMAT.pack(body, name.encode())
            # A torn record, as a full disk leaves, would hide all that follow it.
            if file.write(record) != len(record):
                file.truncate(intact)

    def discard(self, segment: int) -> None:
        with suppress(OSError):
            os.unlink(self.folder / f"{segment}{_SUFFIX}")

    def keep_peers(self, addresses: list[tuple[str, int]]) -> None:
        body = " ".join(join_address(*address) for address in addresses).encode()
        with suppress(OSError):
            with open(self.folder / "peers.new", "wb", opener=_open_safely) as file:
                file.write(_FORMAT.pack(body, b"peers"))
            os.replace(self.folder / "peers.new", self.folder / "peers")

    def peers(self) -> list[tuple[str, int]]:
        path = self.folder / "peers"
        with suppress(OSError, InputError, UnicodeDecodeError):
            # In a folder such as /tmp, someone else could have left addresses for us to call.
            if path.is_file() and (not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()):
                with open(path, "rb") as file:
                    return list(map(split_address, (_FORMAT.read(file, b"peers") or b"").decode().split()))
        return []
