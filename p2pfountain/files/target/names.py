"""Finding, before a transfer, the names that the target's file system cannot hold or would merge."""

import errno
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

from p2pfountain.errors import StorageError
from p2pfountain.files.system import below
from p2pfountain.formats.entries import Entry
from p2pfountain.formats.text import printable

# On Windows a backslash or a colon would also lead out of the target.
_RESERVED = rb'(?is)[\x00-\x1f<>:"\\|?*]|[. ]\Z|\A(con|prn|aux|nul|conin\$|conout\$|com\d|lpt\d) *(\.|\Z)'


class NameRules(NamedTuple):
    """Which names and paths a file system accepts, and which it treats as equal."""

    max_name_size: int
    max_path_size: int
    ignores_case: bool = False
    ignores_composition: bool = False
    needs_utf8: bool = False
    reserves_names: bool = False

    @classmethod
    def probe(cls, folder: bytes) -> "NameRules":
        """Find the rules by creating test names in `folder`, since they depend on the mount."""
        if sys.platform == "win32":
            return cls(255, 32767, ignores_case=True, needs_utf8=True, reserves_names=True)
        name_size, path_size = (os.pathconf(folder, limit) for limit in ("PC_NAME_MAX", "PC_PATH_MAX"))
        return cls(
            name_size if name_size > 0 else 255,
            path_size - 1 if path_size > 0 else 4095,
            ignores_case=_is_found_as(folder, b"probe", b"PROBE"),
            ignores_composition=_is_found_as(folder, "\xe9".encode(), "e\u0301".encode()),
            needs_utf8=not _is_found_as(folder, b"\xff", b"\xff"),
            reserves_names=not _is_found_as(folder, b"a:?", b"a:?"),
        )

    def check(self, entries: Iterable[Entry], root_size: int, target: bytes) -> None:
        """Raise `StorageError` for the first entry that cannot be made below a root of that many bytes."""
        problem_with = self._checker(self.max_path_size - root_size - 1)
        for entry in entries:
            if cause := problem_with(entry.path):
                raise StorageError(
                    f"cannot write {printable(below(target, entry.path))}: {cause}. "
                    "Fetch to another place, or ask the sender to rename it."
                )

    def _checker(self, room: int) -> Callable[[bytes], str | None]:
        seen: dict[str, bytes] = {}

        def problem_with(path: bytes) -> str | None:
            name = path.rpartition(b"/")[2]
            if len(name) > self.max_name_size or len(path) > room:
                return "the name is too long for this file system"
            if self.reserves_names and re.search(_RESERVED, name):
                return "this file system reserves the name, or a character in it"
            if self.needs_utf8 and name.decode("utf-8", "ignore").encode() != name:
                return "this file system takes only UTF-8 names"
            if self.ignores_case or self.ignores_composition:
                first = seen.setdefault(self._fold(path), path)
                if first != path:
                    return f"this file system cannot tell it from {printable(first)}"
            return None

        return problem_with

    def _fold(self, path: bytes) -> str:
        text = path.decode("utf-8", "surrogateescape")
        if self.ignores_composition:
            text = unicodedata.normalize("NFD", text)
        return text.lower() if self.ignores_case else text


def _is_found_as(folder: bytes, name: bytes, spelling: bytes) -> bool:
    try:
        os.close(os.open(below(folder, name), os.O_WRONLY | os.O_CREAT, 0o600))
    except OSError as error:
        if error.errno in (errno.EINVAL, errno.EILSEQ, errno.ENOENT):
            return False
        raise
    found = os.path.lexists(below(folder, spelling))
    os.unlink(below(folder, name))
    return found
