"""The cluster key's file."""

import os
from pathlib import Path

from p2pfountain.files.key_file import KEY_SIZE, KeyKind, write_new

_KIND = KeyKind("cluster", "Give a file that `p2pfountain keygen` wrote")
format_key = _KIND.format


def write_new_key(path: Path) -> None:
    """Write a random key to a new file.

    An existing file is never replaced: data stored under its key could no longer be repaired or discarded.
    """
    write_new(path, f"{format_key(os.urandom(KEY_SIZE))}\n")


def read_key(path: Path) -> bytes:
    return _KIND.read(path)[0]
