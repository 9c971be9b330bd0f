"""A secret key in a text file: one word, with its kind, a version and a checksum."""

import base64
import os
import re
from pathlib import Path
from typing import NamedTuple

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files import system
from p2pfountain.files.advice import next_step
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.settings import read_text
from p2pfountain.formats.text import cause_of, printable

KEY_VERSION = 1
KEY_SIZE, _CHECKSUM_SIZE = 32, 3
_WORD = re.compile(r"p2pfountain-([a-z]+)-key-(\d{1,9}):(\S*)", re.IGNORECASE)


class KeyKind(NamedTuple):
    """`advice` is the next step for a file that holds no key of this kind."""

    name: str
    advice: str

    def format(self, key: bytes) -> str:
        checksum = digest(f"{self.name} key".encode() + key)[:_CHECKSUM_SIZE]
        return (
            f"p2pfountain-{self.name}-key-{KEY_VERSION}:{base64.b32encode(key + checksum).decode().lower()}"
        )

    def read(self, path: Path) -> tuple[bytes, str]:
        """Return the key in a file, and the rest of its text. Errors quote none of it: it may be a key."""
        start = f"cannot use the {self.name} key {printable(str(path))}"
        text = "\n".join(line for line in read_text(path).split("\n") if not line.lstrip().startswith("#"))
        words = [(kind.lower(), int(version), digits) for kind, version, digits in _WORD.findall(text)]
        found = {
            (version, digits.lower().rstrip("\"'")) for kind, version, digits in words if kind == self.name
        }
        if len(found) != 1:
            cause = "several keys" if found else f"a {words[0][0][:20]} key" if words else "no key"
            raise InputError(f"{start}: it holds {cause}. {self.advice}.")
        ((version, digits),) = found
        if version > KEY_VERSION:
            raise InputError(f"{start}: it is of a newer version. Upgrade p2pfountain.")
        key = base64.b32decode(digits.upper())[:KEY_SIZE] if re.fullmatch("[a-z2-7]{56}", digits) else b""
        if not key or not self.format(key).endswith(f"-{version}:{digits}"):
            raise InputError(f"{start}: it is cut short or mistyped. Copy the file again.")
        return key, _WORD.sub("", text)


def write_new(path: Path, text: str) -> None:
    """Write a key's text to a new file that only its owner may read. An existing file is never replaced."""
    start = f"cannot write {printable(str(path))}"
    try:
        descriptor = os.open(path, system.WRITE | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            system.write_at(descriptor, 0, memoryview(text.encode()))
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
