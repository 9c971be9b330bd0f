"""The entries that `--only` picks from a share. docs/guide/transfers.md gives the rules for patterns."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from p2pfountain.errors import InputError
from p2pfountain.formats.entries import Entries, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import quoted

_TOKEN = re.compile(r"(?s)(?<![^/])\*\*/|\*+|\[[!^]?+[^/][^]/]*]|.")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


class Selection:
    """Patterns that pick entries from a manifest. With no patterns it picks everything."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._matchers = {pattern: _matcher(pattern) for pattern in patterns}

    def pick(self, manifest: Manifest) -> Entries:
        """Return the entries that match, their contents and their parent folders, in manifest order."""
        if not self._matchers:
            return manifest.entries
        if not manifest.is_folder:
            raise InputError("cannot use --only: the share is a single file. Fetch it without --only.")
        unused = dict(self._matchers)
        taken, above = PathSet(), PathSet([b""])
        for entry in manifest.entries:
            parent = entry.path.rpartition(b"/")[0]
            text, is_folder = (
                _composed(entry.path.decode("utf-8", "surrogateescape")),
                entry.kind is Kind.FOLDER,
            )
            tried = unused if parent in taken else self._matchers
            matched = [pattern for pattern, matches in tried.items() if matches(text, is_folder)]
            for pattern in matched:
                unused.pop(pattern, None)
            if matched or parent in taken:
                taken.add(entry.path)
                while parent not in above:
                    above.add(parent)
                    parent = parent.rpartition(b"/")[0]
        if unused:
            raise InputError(f"nothing in the share matches {quoted(next(iter(unused)))}. {_hint(manifest)}")
        return Entries(entry for entry in manifest.entries if entry.path in taken or entry.path in above)


def _composed(text: str) -> str:
    """Normalize to NFC, so that an accented name matches however it was typed or stored."""
    return unicodedata.normalize("NFC", text)


def _matcher(pattern: str) -> Callable[[str, bool], bool]:
    folders_only = pattern.endswith("/")
    body = _composed(pattern).rstrip("/")
    start = "" if "/" in body else "(?:.*/)?"
    body = body.removeprefix("./").lstrip("/")
    if not body:
        raise InputError(
            f"cannot use the pattern {quoted(pattern)}: it names nothing. Give a name or a path."
        )
    try:
        # A name such as `film [1999]` also matches itself.
        expression = re.compile(f"(?s){start}(?:{re.escape(body)}|{_TOKEN.sub(_translate, body)})")
    except re.error:
        expression = re.compile(f"(?s){start}{re.escape(body)}")
    return lambda path, is_folder: (is_folder or not folders_only) and bool(expression.fullmatch(path))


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


def _hint(manifest: Manifest) -> str:
    if not manifest.entries:
        return "It is an empty folder: fetch it without --only."
    return f"Give a name, or a path inside the shared folder such as {quoted(manifest.entries[-1].path)}."
