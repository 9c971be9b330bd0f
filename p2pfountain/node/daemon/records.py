"""What a node remembers in its state folder: its identity, its port, and the shares that were added."""

import contextlib
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgpack

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.mounts import Disk
from p2pfountain.files.state import StateFolder
from p2pfountain.formats.link import Link
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.names import local, portable
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.logs import log

RECORD_VERSION = 1
_FLAGS = (
    "exclude",
    "preserve",
    "overwrite",
    "delete",
    "space_check",
    "named",
    "peers",
    "atomic",
    "only",
    "into",
    "compress",
)
_STEM = re.compile("[0-9a-f]{32}")


class Contents(NamedTuple):
    """What a share's path held when it was last looked at."""

    id: bytes
    manifest: bytes = b""  # encoded; empty until the path is known to hold the share
    marks: bytes = b""  # of its files, each from when it was last known to be right
    disks: tuple[Disk, ...] = ()


class Records:
    """For the holder of the folder's lock. Each share has its own record, so adding one costs one write."""

    def __init__(self, state: StateFolder) -> None:
        self._state, self._shares = state, StateFolder(state.path / "shares")
        self._contents = StateFolder(state.path / "contents")

    def identity(self) -> bytes:
        if (secret := self._state.load("identity", RECORD_VERSION)) is None:
            secret = os.urandom(32)
            self._state.save("identity", RECORD_VERSION, secret)
        return secret

    def port(self) -> int:
        """That of the last run, or 0."""
        return int.from_bytes(self._state.load("port", RECORD_VERSION) or b"", "little")

    def keep_port(self, port: int) -> None:
        if port != self.port():
            self._state.save("port", RECORD_VERSION, port.to_bytes(2, "little"))

    def shares(self) -> Iterator[tuple[Wish, bytes]]:
        """Each added share and its id. A damaged record costs only its own share."""
        for file in sorted(self._shares.path.glob("*.share")):
            try:
                record = json.loads(self._shares.load(file.name, RECORD_VERSION) or b"")
            except StorageError as error:
                log.error("%s", error)
                continue
            link, flags = Link.parse(record["link"]), {key: record[key] for key in _FLAGS if key in record}
            wish = Wish(_path(record["path"], file.stem), link if record["mirror"] else None, **flags)
            publish = Path(local(record["publish"])) if "publish" in record else None
            yield (
                wish._replace(
                    publish=publish,
                    exclude=tuple(wish.exclude),
                    peers=tuple(wish.peers),
                    only=tuple(wish.only),
                ),
                link.id,
            )

    def keep(self, wish: Wish, share_id: bytes) -> None:
        record = {
            "path": portable(wish.path),
            "link": str(wish.link or Link(share_id)),
            "mirror": bool(wish.link),
        }
        flags = {key: value for key in _FLAGS if (value := getattr(wish, key)) != Wish._field_defaults[key]}
        if wish.publish:
            record["publish"] = portable(wish.publish)
        self._shares.save(_stem(wish.path) + ".share", RECORD_VERSION, json.dumps(record | flags).encode())

    def contents(self, wish: Wish) -> Contents:
        """What was last known of a path. Other flags leave only its disks, and a damaged record nothing."""
        with contextlib.suppress(StorageError):
            if data := self._contents.load(_stem(wish.path), RECORD_VERSION):
                flags, share_id, manifest, marks, disks = msgpack.unpackb(data, max_bin_len=len(data))
                known = Contents(share_id, manifest, marks) if flags == _source_flags(wish) else Contents(b"")
                return known._replace(disks=tuple(Disk(*disk) for disk in disks))
        return Contents(b"")

    def keep_contents(self, wish: Wish, contents: Contents) -> None:
        self._contents.save(_stem(wish.path), RECORD_VERSION, msgpack.packb([_source_flags(wish), *contents]))

    def forget_contents(self, but: Iterable[Path]) -> None:
        """Remove what is known of every path but these."""
        wanted = set(map(_stem, but))
        with contextlib.suppress(OSError):
            for name in os.listdir(self._contents.path):
                if name not in wanted and _STEM.fullmatch(name):
                    (self._contents.path / name).unlink()

    def forget(self, path: Path) -> None:
        file = self._shares.path / (_stem(path) + ".share")
        try:
            with contextlib.suppress(FileNotFoundError):
                file.unlink()
                system.sync([os.fsencode(file.parent)])
        except OSError as error:
            raise StorageError(
                f"cannot remove {printable(str(file))}: {cause_of(error)}. Make the state folder writable."
            ) from None


def _stem(path: Path | bytes) -> str:
    return digest(os.fsencode(path))[:16].hex()


def _path(text: str, stem: str) -> Path:
    """Return a record's path. Version 0.1.0 spelled it by its locale; the record's name tells which."""
    for encoding in "utf-8", sys.getfilesystemencoding(), "latin-1":
        with contextlib.suppress(UnicodeError):
            if _stem(data := text.encode(encoding, "surrogateescape")) == stem:
                return Path(os.fsdecode(data))
    return Path(local(text))


def _source_flags(wish: Wish) -> str:
    return json.dumps([wish.exclude, wish.preserve, *([portable(wish.publish)] if wish.publish else [])])
