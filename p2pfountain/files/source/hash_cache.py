"""The hashes of segments that were seeded before, one record for each seeded path.

A hash is stored under a fingerprint of the files that it was read from, so a stale one is never found.
Once the cache is open, its failures raise nothing, and only cause segments to be hashed again.
"""

import contextlib
import io
import logging
import os
import re
import time
from collections.abc import Iterable

from p2pfountain.errors import StorageError
from p2pfountain.files.state import StateFolder
from p2pfountain.formats.manifest import DIGEST_SIZE, digest

CACHE_VERSION = 1
MOST_RECORDS = 10_000
MOST_BYTES = 256 << 20  # the hashes of 20 TB
LONGEST_UNUSED = 90 * 24 * 3600
# Pruning lists every record, so a run that adds thousands does it only now and then.
_SAVES_PER_PRUNING = 256
_PAIR = 2 * DIGEST_SIZE
# The user chose the state folder, so it may hold files that are not ours to prune.
_RECORD_OR_DRAFT = re.compile(r"[0-9a-f]{32}\.hashes|\.[0-9a-f]{32}\.hashes\..*\.new")


class HashCache:
    """Segment hashes, kept in the state folder. Safe from any thread.

    A `root` is the real path of a seeded file or folder.
    """

    def __init__(self, state: str | os.PathLike[str]) -> None:
        self.state = StateFolder(state)
        self.folder = StateFolder(self.state.path / "hashes")
        self._until_pruning = 0.0
        self._warned = False

    def load(self, root: bytes) -> dict[bytes, bytes]:
        """Return the hash for each fingerprint that was saved for `root`."""
        try:
            data = self.folder.load(_name(root), CACHE_VERSION) or b""
        except StorageError:
            return {}
        with contextlib.suppress(OSError):
            os.utime(self.folder.path / _name(root))
        starts = range(0, len(data) - _PAIR + 1, _PAIR)
        return {data[at : at + DIGEST_SIZE]: data[at + DIGEST_SIZE : at + _PAIR] for at in starts}

    def save(self, root: bytes, hashes: Iterable[tuple[bytes, bytes]]) -> None:
        """Replace the record of `root` with these (fingerprint, hash) pairs."""
        packed = io.BytesIO()  # `join` would hold the GIL over millions of pairs
        packed.writelines(fingerprint + hashed for fingerprint, hashed in hashes)
        data = packed.getvalue()
        try:
            self.folder.save(_name(root), CACHE_VERSION, data)
        except StorageError as error:
            if not self._warned:
                self._warned = True
                logging.getLogger("p2pfountain").warning("%s Hashes are not kept.", error)
        self._until_pruning -= 1 + _SAVES_PER_PRUNING * 16 * len(data) / MOST_BYTES
        if self._until_pruning <= 0:
            self._until_pruning = _SAVES_PER_PRUNING
            with contextlib.suppress(OSError):
                self._prune()

    def drop(self, root: bytes) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self.folder.path / _name(root))

    def _prune(self) -> None:
        records = []
        with os.scandir(self.folder.path) as items:
            for item in items:
                # Another process may be pruning too.
                with contextlib.suppress(FileNotFoundError):
                    if _RECORD_OR_DRAFT.fullmatch(item.name):
                        status = item.stat(follow_symlinks=False)
                        records.append((status.st_mtime, status.st_size, item.path))
        total, oldest = 0, time.time() - LONGEST_UNUSED
        for rank, (used, size, path) in enumerate(sorted(records, reverse=True)):
            total += size
            if rank >= MOST_RECORDS or total > MOST_BYTES or used < oldest:
                with contextlib.suppress(OSError):
                    os.unlink(path)


def _name(root: bytes) -> str:
    return digest(root)[:16].hex() + ".hashes"
