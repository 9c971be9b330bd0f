"""The patterns of `--only`, `--exclude` and `--priority`. docs/guide/transfers.md gives their rules."""

import re
import shlex
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

from p2pfountain.errors import InputError
from p2pfountain.formats.names import portable
from p2pfountain.formats.text import printable, quoted

_TOKEN = re.compile(r"(?s)(?<![^/])\*\*/|\*+|\[[!^]?+[^/][^]/]*]|.")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


class Patterns:
    """Patterns that match the paths of entries. It is false if there are none."""

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        self._expressions = {pattern: _compile(pattern) for pattern in patterns}

    def __bool__(self) -> bool:
        return bool(self._expressions)

    def matching(self, path: bytes, is_folder: bool) -> list[str]:
        """Return the patterns that match `path` itself."""
        if not self._expressions:
            return []
        text = _composed(path.decode("utf-8", "surrogateescape"))
        return [
            pattern
            for pattern, expression in self._expressions.items()
            if (is_folder or not pattern.endswith("/")) and expression.fullmatch(text)
        ]

    def covers(self, path: bytes, is_folder: bool) -> bool:
        """Whether a pattern matches `path`, or a folder above it."""
        while path and self._expressions:
            if self.matching(path, is_folder):
                return True
            path, is_folder = path.rpartition(b"/")[0], True
        return False


def pattern_for(path: bytes) -> str:
    """Return a pattern for just this path, as one would type it in a shell."""
    literal = re.sub(r"[*?[]", r"[\g<0>]", path.decode("utf-8", "surrogateescape"))
    return shlex.quote("/" + printable("".join(each if each.isprintable() else "?" for each in literal)))


def _composed(text: str) -> str:
    """Normalize to NFC, so that an accented name matches however it was typed or stored."""
    return unicodedata.normalize("NFC", text)


def _compile(pattern: str) -> re.Pattern[str]:
    # Under a locale that is not UTF-8, a pattern matches both its own bytes and the text that they spell.
    spellings = {pattern}
    with suppress(UnicodeError):
        spellings.add(portable(pattern))
    return re.compile("(?s)" + "|".join(map(_expression, sorted(spellings))))


def _expression(pattern: str) -> str:
    body = _composed(pattern).rstrip("/")
    start = "" if "/" in body else "(?:.*/)?"
    body = body.removeprefix("./").lstrip("/")
    if not body:
        raise InputError(
            f"cannot use the pattern {quoted(pattern)}: it names nothing. Give a name or a path."
        )
    try:
        # A name such as `film [1999]` also matches itself.
        return re.compile(f"{start}(?:{re.escape(body)}|{_TOKEN.sub(_translate, body)})").pattern
    except re.error:
        return start + re.escape(body)


def _translate(match: re.Match[str]) -> str:
    token = match[0]
    if token in _WILDCARDS:
        return _WILDCARDS[token]
    if token[0] == "*":
        return ".*"
    if len(token) == 1:
        return re.escape(token)
    negated = token[1] in "!^"
    members = re.sub(r"(?s)(.)-(.)|.", _member, token[1 + negated : -1])
    return f"(?!/)[{'^' * negated}{members}]"


def _member(match: re.Match[str]) -> str:
    return f"{re.escape(match[1])}-{re.escape(match[2])}" if match[1] else re.escape(match[0])
