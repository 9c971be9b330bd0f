"""A checked reader for TOML that people type. Every mistake names the file, the key and what is allowed.

A getter returns None for a key that is absent, so the defaults stay with the classes that own them.
"""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar

from p2pfountain.errors import InputError, StorageError
from p2pfountain.formats.names import local
from p2pfountain.formats.text import cause_of, decode_text, printable, quoted
from p2pfountain.units import format_size, parse_rate, parse_size

LONGEST = 1e9  # seconds, about 30 years
TIME_UNITS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_MOST_BYTES = 1 << 20
_MOST_SIZE, _MOST_RATE = 1 << 60, 1 << 40
_MOST_TEXT = 4096  # the longest path on Linux
_AMOUNT = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z%]*)", re.ASCII)
_LINE_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb]", 'Replace its curly quotes with straight ones (").'),
    ("[\u00a0\u2000-\u200b\u202f\u3000]", "Replace its non-breaking or invisible spaces with plain ones."),
    (r'=\s*"[^"]*\\', "Put a path with backslashes in single quotes."),
    (r"=\s*\d+,\d", "Write a number with a decimal point and no commas."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false)[\d.]*\s*[A-Za-z%]", 'Put text, and a number with a unit, in quotes: "16M".'),
)

_Value = TypeVar("_Value")
_Word = TypeVar("_Word", bound=str)


def read_text(path: Path, most: int = _MOST_BYTES) -> str:
    """The text of a file of at most `most` bytes."""
    return decode_text(read_bytes(path, most), str(path))


def read_bytes(path: Path, most: int) -> bytes:
    name = printable(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        kind = StorageError if isinstance(error, PermissionError) else InputError
        raise kind(f"cannot read {name}: {cause_of(error)}. Check the path.") from None
    if len(data) > most:
        raise InputError(f"cannot read {name}: it is larger than {format_size(most)}. Check the path.")
    return data


def load_settings(path: Path) -> "Table":
    text = read_text(path)
    try:
        return Table(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        problem = _syntax_problem(str(error), text.rstrip("\n").split("\n"))
    except (ValueError, RecursionError):
        problem = "a value is far too long or too deeply nested. Shorten it."
    raise InputError(f"{printable(str(path))}: {problem}")


def _syntax_problem(message: str, lines: list[str]) -> str:
    # Only from Python 3.14 does the error carry its line as a number.
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    if cause.startswith("Cannot"):
        hint = "Give each key and [table] once; a table that repeats is written [[table]]."
    else:
        hints = (hint for pattern, hint in _LINE_HINTS if re.search(pattern, line[:_MOST_TEXT]))
        hint = next(hints, "Write key = value, [table] or [[table]].")
    return f"line {number}, {quoted(line)}, is not TOML: {printable(cause[:1].lower() + cause[1:])}. {hint}"


def amount(value: object, units: dict[str, float]) -> float:
    """Convert a number, or text with one of `units`, to a float. Returns NaN for anything else.

    The unit "" scales a number that has none.
    """
    if isinstance(value, str):
        match = _AMOUNT.fullmatch(value.strip().lower()[:_MOST_TEXT])
        return float(match[1]) * units.get(match[2], math.nan) if match else math.nan
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
        return value * units[""]
    return math.nan


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "Did you mean ...? " with the closest known word, or "" if none is close."""
    close = difflib.get_close_matches(word.lower(), list(known), 1)
    return f"Did you mean {quoted(close[0])}? " if close else ""


def _shown(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, int) and abs(value) > 1e30:
        return "a huge number"
    return quoted(value) if isinstance(value, str) else str(value).lower()


def _format_number(number: float) -> str:
    return f"{number:,.6f}".rstrip("0").rstrip(".")


class Table:
    """One table of a file. Call `allow` first, so that a misspelt key is not reported as a missing one."""

    def __init__(self, values: dict[str, object], file: Path, prefix: str = "") -> None:
        self._values, self._file, self._prefix = values, file, prefix

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def mistake(self, key: str, problem: str) -> InputError:
        """Return an error that names the file and the key. `problem` continues that sentence."""
        return InputError(f"{printable(str(self._file))}: {printable(self._prefix + key[:120])} {problem}")

    def _bad_value(self, key: str, advice: str) -> InputError:
        return self.mistake(key, f"cannot be {_shown(self._values[key])}. {advice}.")

    def allow(self, *keys: str, above: Collection[str] = ()) -> None:
        """Refuse every key but `keys`. For a key in `above`, the error says to move it to the top level."""
        for key in self._values:
            if key not in keys:
                hint = "Move it above the first [table]. " if key in above else suggestion(key, keys)
                raise self.mistake(key, f"is not a known key. {hint}Allowed here: {', '.join(keys)}.")

    def at_most_one(self, *keys: str) -> None:
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.mistake(given[0], f"cannot go with {given[1]}. Give only one of them.")

    def check_version(self, newest: int) -> None:
        """Refuse a version above `newest`. Call it before `allow`, since a newer format has unknown keys."""
        if (version := self.whole("version", 1, 1 << 31) or 1) > newest:
            raise self.mistake("version", f"is {version}, and this program reads up to {newest}. Upgrade it.")

    def text(self, key: str, longest: int = _MOST_TEXT) -> str | None:
        value = self._values.get(key)
        if value is None:
            return None
        if isinstance(value, str) and value.strip() and len(value) <= longest and "\0" not in value:
            return value
        raise self._bad_value(key, f"Write text in quotes, of 1 to {longest:,} characters")

    def texts(self, key: str) -> list[str] | None:
        """Return a list of strings. A single string counts as a list of one."""
        value = self._values.get(key)
        if value is None:
            return None
        items: list[Any] = value if isinstance(value, list) else [value]
        if all(isinstance(item, str) and item.strip() and "\0" not in item for item in items):
            return items
        raise self.mistake(key, 'must be a list of texts, each in quotes, such as ["a", "b"].')

    def choice(self, key: str, choices: Iterable[_Word]) -> _Word | None:
        """One of `choices`, which may be a StrEnum."""
        value = self._values.get(key)
        if value is None:
            return None
        known = {str(choice): choice for choice in choices}
        if isinstance(value, str) and value in known:
            return known[value]
        hint = suggestion(value, known) if isinstance(value, str) else ""
        raise self._bad_value(key, f"{hint}Write one of {', '.join(map(quoted, known))}")

    def flag(self, key: str) -> bool | None:
        value = self._values.get(key)
        if value is None or isinstance(value, bool):
            return value
        raise self._bad_value(key, "Write true or false, without quotes")

    def whole(self, key: str, least: int, most: int) -> int | None:
        value = self._values.get(key)
        if value is None or (type(value) is int and least <= value <= most):
            return value
        raise self._bad_value(key, f"Write a whole number from {least:,} to {most:,}, without quotes")

    def _amount(
        self, key: str, units: dict[str, float], least: float, most: float, form: str
    ) -> float | None:
        if key not in self:
            return None
        if least <= (number := amount(self._values[key], units)) <= most:
            return number
        raise self._bad_value(key, f"Write {form}")

    def number(self, key: str, least: float, most: float) -> float | None:
        return self._amount(
            key, {"": 1.0}, least, most, f"a number from {_format_number(least)} to {_format_number(most)}"
        )

    def fraction(self, key: str) -> float | None:
        return self._amount(key, {"": 1.0, "%": 0.01}, 0, 1, 'a fraction from 0 to 1, such as 0.05 or "5%"')

    def seconds(self, key: str, least: float = 0, most: float = LONGEST, *, bare: str = "s") -> float | None:
        """A time in seconds, as are the bounds. A number with no unit is in the unit `bare`."""
        unit = TIME_UNITS[bare]
        form = (
            f"a time from {_format_number(least / unit)} to {_format_number(most / unit)} {bare}, "
            f'as a number or with a unit ({", ".join(TIME_UNITS)}), such as "2s"'
        )
        return self._amount(key, {"": unit, **TIME_UNITS}, least, most, form)

    def _bytes(self, key: str, parse: Callable[[str], int], least: int, most: int, form: str) -> int | None:
        value = self._values.get(key)
        if value is None:
            return None
        try:
            count = parse(value) if isinstance(value, str) and len(value) < 100 else value
        except InputError as error:
            raise self.mistake(key, f"is wrong. {error}.") from None
        if type(count) is int and least <= count <= most:
            return count
        raise self._bad_value(key, f"Write {form}")

    def size(self, key: str) -> int | None:
        return self._bytes(key, parse_size, 0, _MOST_SIZE, 'a size of at most 1 EiB, such as 4096 or "64M"')

    def rate(self, key: str) -> float | None:
        """Bytes a second, and infinite for "unlimited"."""
        if self._values.get(key) == "unlimited":
            return math.inf
        form = 'a rate from 1 B/s to 1 TiB/s, such as "10M" or "100Mbit", or "unlimited"'
        return self._bytes(key, parse_rate, 1, _MOST_RATE, form)

    def path(self, key: str) -> Path | None:
        """A relative path starts from the file's folder."""
        text = self.text(key)
        if text is None:
            return None
        # The name's bytes are those of the text in UTF-8, unless only the locale's own spelling exists.
        as_utf8, by_locale = (self._file.parent / os.path.expanduser(name) for name in (local(text), text))
        return by_locale if os.path.lexists(by_locale) and not os.path.lexists(as_utf8) else as_utf8

    def read(self, key: str, reader: Callable[[Path], _Value]) -> _Value | None:
        """Return `reader(path)` for the path at `key`, with this file and the key added to its errors."""
        path = self.path(key)
        try:
            return None if path is None else reader(path)
        except (InputError, StorageError) as error:
            raise type(error)(str(self.mistake(key, f"cannot be used: {error}"))) from None

    def is_text(self, key: str) -> bool:
        return isinstance(self._values.get(key), str)

    def is_table(self, key: str) -> bool:
        return isinstance(self._values.get(key), dict)

    def table(self, key: str) -> "Table":
        """Return the table at `key`, or an empty one if it is absent."""
        value = self._values.get(key, {})
        if not isinstance(value, dict):
            raise self._bad_value(key, f"Write a table: [{printable(self._prefix + key)}], then its keys")
        return Table(value, self._file, f"{self._prefix}{key}.")

    def named_tables(self, key: str) -> dict[str, "Table"]:
        """Each [key.NAME], by name."""
        outer = self.table(key)
        return {name: outer.table(name) for name in outer._values}

    def tables(self, key: str) -> list["Table"]:
        """Each [[key]]. Messages count them from 1."""
        value = self._values.get(key, [])
        if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
            raise self._bad_value(key, f"Begin each one with [[{key}]], in double brackets")
        return [Table(item, self._file, f"{self._prefix}{key}[{n}].") for n, item in enumerate(value, 1)]
