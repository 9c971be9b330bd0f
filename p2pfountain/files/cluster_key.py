"""The cluster key's file: one line of text, with a version and a checksum."""

import base64
import os
import re
from pathlib import Path

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.settings import read_text
from p2pfountain.formats.text import cause_of, printable

KEY_VERSION = 1
_KEY_SIZE, _CHECKSUM_SIZE = 32, 3
_LINE = re.compile(r"p2pfountain-cluster-key-(\d{1,9}):(\S*)", re.IGNORECASE)


def format_key(key: bytes) -> str:
    digits = base64.b32encode(key + digest(b"cluster key" + key)[:_CHECKSUM_SIZE]).decode().lower()
    return f"p2pfountain-cluster-key-{KEY_VERSION}:{digits}"


def write_new_key(path: Path) -> None:
    """Write a random key to a new file.

    An existing file is never replaced: data stored under its key could no longer be repaired or discarded.
    """
    start = f"cannot write {printable(str(path))}"
    try:
        descriptor = os.open(path, system.WRITE | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            system.write_at(descriptor, 0, memoryview(f"{format_key(os.urandom(_KEY_SIZE))}\n".encode()))
            system.sync_open(descriptor)
        except OSError:
            os.unlink(path)
            raise
        finally:
            os.close(descriptor)
    except FileExistsError:
        raise StorageError(
            f"{start}: it already exists, and a key is never replaced. Choose another path."
        ) from None
    except OSError as error:
        step = next_step(error, "Choose another path")
        raise StorageError(f"{start}: {cause_of(error)}. {step}.") from None


def read_key(path: Path) -> bytes:
    """Return the key in a file. Errors quote none of the file, since it may be a damaged key."""
    start = f"cannot use the cluster key {printable(str(path))}"
    lines = [line for line in read_text(path).split("\n") if not line.lstrip().startswith("#")]
    found = {
        (int(version), digits.lower().rstrip("\"'")) for version, digits in _LINE.findall("\n".join(lines))
    }
    if len(found) != 1:
        cause = "it holds several keys" if found else "it holds no key"
        raise InputError(f"{start}: {cause}. Give a file that `p2pfountain keygen` wrote.")
    ((version, digits),) = found
    if version > KEY_VERSION:
        raise InputError(f"{start}: it is of a newer version. Upgrade p2pfountain.")
    key = base64.b32decode(digits.upper())[:_KEY_SIZE] if re.fullmatch("[a-z2-7]{56}", digits) else b""
    if not key or not format_key(key).endswith(f"-{version}:{digits}"):
        raise InputError(f"{start}: it is cut short or mistyped. Copy the file again.")
    return key
