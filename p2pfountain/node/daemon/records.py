"""What a node remembers in its state folder: its identity, its port, and the shares that were added."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.state import StateFolder
from p2pfountain.formats.link import Link
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.logs import log

RECORD_VERSION = 1


class Records:
    """For the holder of the folder's lock. Each share has its own record, so adding one costs one write."""

    def __init__(self, state: StateFolder) -> None:
        self._state, self._shares = state, StateFolder(state.path / "shares")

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
            link = Link.parse(record["link"])
            yield Wish(Path(record["path"]), link if record["mirror"] else None), link.id

    def keep(self, wish: Wish, share_id: bytes) -> None:
        record = {"path": str(wish.path), "link": str(wish.link or Link(share_id)), "mirror": bool(wish.link)}
        self._shares.save(_name(wish.path), RECORD_VERSION, json.dumps(record).encode())

    def forget(self, path: Path) -> None:
        file = self._shares.path / _name(path)
        try:
            with contextlib.suppress(FileNotFoundError):
                file.unlink()
                system.sync([os.fsencode(file.parent)])
        except OSError as error:
            raise StorageError(
                f"cannot remove {printable(str(file))}: {cause_of(error)}. Make the state folder writable."
            ) from None


def _name(path: Path) -> str:
    return digest(os.fsencode(path))[:16].hex() + ".share"
