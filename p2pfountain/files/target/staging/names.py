"""Finding, before a transfer, the names that the target's file system cannot hold or would merge."""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.system import below
from p2pfountain.files.target.staging import probe
from p2pfountain.files.tree import STAGING_NAME
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.patterns import pattern_for
from p2pfountain.formats.text import printable

# On Windows a backslash or a colon would also lead out of the target.
_RESERVED = rb'(?is)[\x00-\x1f<>:"\\|?*]|[. ]\Z|\A(con|prn|aux|nul|conin\$|conout\$|com\d|lpt\d) *(\.|\Z)'
# Windows's MAX_PATH counts the final zero, and a folder must leave room for a short name in it.
_SHORT_PATH, _ROOM_IN_FOLDER = 259, 12


class NameRules(NamedTuple):
    """Which names and paths a file system accepts, and which it treats as equal."""

    max_name_size: int
    max_path_size: int
    ignores_case: bool = False
    ignores_composition: bool = False
    needs_utf8: bool = False
    reserves_names: bool = False
    names_in_units: bool = False  # a name's size is in UTF-16 units, as on exFAT and NTFS, and not in bytes
    paths_in_units: bool = False

    @classmethod
    def probe(cls, folder: bytes) -> "NameRules":
        """Find the rules by creating test names in `folder`, since they depend on the mount."""
        if system.IS_WINDOWS:
            path_size = 32767 if _has_long_paths(folder) else _SHORT_PATH
            return cls(255, path_size, True, False, True, True, names_in_units=True, paths_in_units=True)
        name_size, path_size = (os.pathconf(folder, limit) for limit in ("PC_NAME_MAX", "PC_PATH_MAX"))
        wide = "\u65e5".encode() * 86  # 258 bytes
        in_units = probe.is_found_as(folder, wide, wide) and not probe.is_found_as(
            folder, b"n" * 256, b"n" * 256
        )
        return cls(
            name_size if name_size > 0 and not in_units else 255,
            path_size - 1 if path_size > 0 else 4095,
            ignores_case=probe.is_found_as(folder, b"probe", b"PROBE"),
            ignores_composition=probe.is_found_as(folder, "\xe9".encode(), "e\u0301".encode()),
            needs_utf8=not probe.is_found_as(folder, b"\xff", b"\xff"),
            reserves_names=not probe.is_found_as(folder, b"a:?", b"a:?"),
            names_in_units=in_units,
        )

    def check(self, entries: Iterable[Entry], staged: bytes, target: bytes) -> None:
        """Raise `StorageError` for the first entry that cannot be made below `staged` and `target`."""
        size_of = _units if self.paths_in_units else len
        room, seen = self.max_path_size - max(size_of(staged), size_of(target)) - 1, dict[str, bytes]()
        is_short = self.max_path_size == _SHORT_PATH
        for entry in entries:
            step = "Fetch to another place, or leave it out with --exclude {}"
            if (
                size_of(entry.path) + (_ROOM_IN_FOLDER if is_short and entry.kind is Kind.FOLDER else 0)
                > room
            ):
                cause: str | None = "the path is too long for this system"
                step = "Fetch to a shorter path" + (", or enable long paths in Windows" if is_short else "")
            else:
                cause = self._problem_with(entry.path, seen)
            if cause:
                step = step.format(pattern_for(entry.path))
                raise StorageError(f"cannot write {printable(below(target, entry.path))}: {cause}. {step}.")

    def _problem_with(self, path: bytes, seen: dict[str, bytes]) -> str | None:
        name = path.rpartition(b"/")[2]
        if len(name) > self.max_name_size and not (
            self.names_in_units and _units(name) <= self.max_name_size
        ):
            return "the name is too long for this file system"
        if name == STAGING_NAME:
            return "that name is kept for the work of a fetch"
        if self.reserves_names and re.search(_RESERVED, name):
            return "this file system reserves the name, or a character in it"
        if self.needs_utf8 and name.decode("utf-8", "ignore").encode() != name:
            return "this file system takes only UTF-8 names"
        if self.ignores_case or self.ignores_composition:
            first = seen.setdefault(self._fold(path), path)
            if first != path:
                return f"this file system cannot tell it from {printable(first)}"
        return None

    def _fold(self, path: bytes) -> str:
        text = path.decode("utf-8", "surrogateescape")
        if self.ignores_composition:
            text = unicodedata.normalize("NFD", text)
        return text.lower() if self.ignores_case else text


def _units(name: bytes) -> int:
    return len(name.decode("utf-8", "replace").encode("utf-16-le")) // 2


def _has_long_paths(folder: bytes) -> bool:
    """Whether Windows lets this process use paths of more than MAX_PATH, which is a setting of its own."""
    name = b"n" * 255
    return probe.is_found_as(folder, name, name)
