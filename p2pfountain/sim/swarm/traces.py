"""Measured session lengths, from a CSV file as a script or a spreadsheet writes it."""

import csv
import io
import re
from pathlib import Path

from p2pfountain.errors import InputError
from p2pfountain.formats.settings import LONGEST, TIME_UNITS, amount, read_bytes, suggestion
from p2pfountain.formats.text import decode_text, printable, quoted
from p2pfountain.sim.swarm import code_pages
from p2pfountain.sim.swarm.scenario import Trace
from p2pfountain.sim.swarm.trace_numbers import PLAIN_CHARACTERS, is_number, plain_numbers

_MOST_BYTES = 16 << 20
_UNIT_WORDS = {"seconds": "s", "milliseconds": "ms", "minutes": "min", "hours": "h", "days": "d"}
_UNIT_WORDS |= {"sec": "s", "secs": "s", "mins": "min", "hrs": "h", "ms": "ms", "min": "min", "h": "h"}
_LENGTH_WORDS = {"length", "duration", "lifetime", "downtime", "seconds", "minutes", "hours"}
_VALUE = re.compile(r"[-+.,]?\d|(nan|inf|infinity)$", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?total|sum|average|mean|median):?", re.IGNORECASE)
_SPACED = re.compile(r"\d[^\d.,]\d{3},")  # thousands that are set off by a space or apostrophe, then a comma
_INNER_H = re.compile(rf"(?<=[^\W\0-\x7f{code_pages.WIDE}])h")  # as in "früh", where it is no unit

_Row = tuple[int, list[str]]  # the line's number, and its cells


def load_trace(path: Path, column: str | int | None = None) -> Trace:
    """`column` is a heading, or a number from 1. Lengths are seconds unless the heading names a unit."""
    name, data = printable(str(path)), read_bytes(path, _MOST_BYTES)
    if code_pages.is_legacy(data):
        return _parse_legacy(name, data, column)
    return _parse(name, decode_text(data, str(path)), column)


def _parse_legacy(name: str, data: bytes, column: str | int | None) -> Trace:
    """Read `data` in every code page. None is guessed: all that make it a trace must give the same one."""
    traces: dict[Trace, str] = {}
    errors: list[tuple[bool, str]] = []
    tried = set()
    for code_page, text in code_pages.decodings(data, name):
        has_heading = isinstance(column, str) and column.lower() in text.lower()
        # Most code pages differ only in their letters, and a large trace takes seconds to parse.
        if (key := (has_heading, hash(code_pages.outline(text.translate(PLAIN_CHARACTERS))))) in tried:
            continue
        tried.add(key)
        try:
            traces.setdefault(_parse(name, text, column), code_page)
        except InputError as error:
            doubt = f" It was read as {code_page}; if its letters look wrong, save it as UTF-8."
            errors.append((has_heading, f"{error}{'' if str(error).removeprefix(name).isascii() else doubt}"))
    if not traces:
        raise InputError(max(errors, key=lambda error: error[0])[1])
    if len(traces) > 1:
        line = next(number for number, line in enumerate(data.splitlines(), 1) if not line.isascii())
        one, other, *_ = traces.values()
        raise InputError(
            f"{name}: line {line} is not UTF-8 text, and the lengths depend on whether the file is in {one} "
            f"or {other}. Save it as UTF-8."
        )
    return next(iter(traces))


def _parse(name: str, text: str, column: str | int | None) -> Trace:
    delimiter, rows = _rows(name, text, column)
    header = _take_header(rows)
    while rows and _SUMMARY.fullmatch(rows[-1][1][0]):
        rows.pop()
    if not rows:
        raise InputError(f"{name}: it has no lengths. Write one number of seconds on each line.")
    index = _column(name, header, rows, column)
    words = _words(header[index]) if index < len(header) else []
    unit = next((_UNIT_WORDS[word] for word in reversed(words) if word in _UNIT_WORDS), "s")
    units = {"": TIME_UNITS[unit], **TIME_UNITS}
    cells = [(line, row[index] if index < len(row) else "") for line, row in rows]
    lengths = []
    for (line, cell), number in zip(cells, plain_numbers(name, delimiter, cells), strict=True):
        if not 0 <= (length := amount(number, units)) <= LONGEST:
            raise InputError(
                f"{name}: line {line}: {quoted(cell)} is not a length. "
                f"Write a time from 0 to {LONGEST:,.0f} s, such as 12.5."
            )
        lengths.append(length)
    return Trace(tuple(lengths))


def _rows(name: str, text: str, column: str | int | None) -> tuple[str, list[_Row]]:
    """The delimiter, and the rows that hold something, without their trailing empty cells."""
    # Skipped lines stay as empty ones, so that the numbers in messages are those of an editor.
    lines = ["" if re.match(r"\s*#(\s|$)", line) else line.strip(" ") for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _guess_delimiter([re.sub(r'"[^"]*"', "", line) for line in lines if line], column)
    rows, line = [], 1
    try:
        reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((line, cells))
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name}: line {line} is not CSV: {error}. Check its quotes.") from None
    return delimiter, rows


def _guess_delimiter(lines: list[str], column: str | int | None) -> str:
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            return delimiter
    return "\t" if _is_one_column(lines, column) else ","


def _is_one_column(lines: list[str], column: str | int | None) -> bool:
    """Whether the commas are inside numbers. A sheet of one column has no delimiter, so it quotes none."""
    some_lack_commas = any("," not in line for line in lines)
    if some_lack_commas and all(re.fullmatch(r"\d+(,\d+)?", line) for line in lines[1:]):
        return True
    start = next((index for index, line in enumerate(lines) if _VALUE.match(line)), len(lines))
    headings, numbers = lines[:start], lines[start:]
    if not any("," in line for line in numbers) or not all(map(is_number, numbers)):
        return False
    if column in (None, 1) and any(map(_SPACED.search, numbers)):
        # Such numbers have decimal commas. Their heading may have a comma too, as in "time, s".
        after = ",".join(line.partition(",")[2] for line in headings if "," in line)
        return not re.match(r"\S", after) and not _LENGTH_WORDS.intersection(_words(after))
    if any(headings):
        return not any("," in line for line in headings)
    return some_lack_commas and column is None  # otherwise 1,500.25 may as well be two cells


def _take_header(rows: list[_Row]) -> list[str]:
    """Remove and return the headings, if there are any.

    A title above them is narrower than they are, or names no length while they do.
    """
    header: list[str] = []
    while rows and not any(map(_VALUE.match, cells := rows[0][1])):
        if len(cells) <= len(header) and (_names_length(header) or not _names_length(cells)):
            break
        header = rows.pop(0)[1]
    return header


def _names_length(headings: list[str]) -> bool:
    return any(word in _LENGTH_WORDS or word in _UNIT_WORDS for word in _words(" ".join(headings)))


def _words(heading: str) -> list[str]:
    return re.findall("[a-z]+", _INNER_H.sub("x", heading.lower()))


def _column(name: str, header: list[str], rows: list[_Row], wanted: str | int | None) -> int:
    headings = [heading.lower() for heading in header]
    line, widest = max(rows, key=lambda row: len(row[1]))
    if header and len(widest) > len(header):
        raise InputError(
            f"{name}: line {line} has more cells than there are headings. "
            "Give each column a heading, and write decimals with a point."
        )
    if isinstance(wanted, str) and wanted.lower() in headings:
        return headings.index(wanted.lower())
    if isinstance(wanted, int) and wanted <= len(widest):
        return wanted - 1
    allowed = f"a number from 1 to {len(widest)}" + "".join(f" or {quoted(h)}" for h in header[:20] if h)
    if wanted is not None:
        hint = suggestion(str(wanted), header)
        raise InputError(f"{name}: it has no column {quoted(str(wanted))}. {hint}Set column to {allowed}.")
    filled = {index for _, row in rows for index, cell in enumerate(row) if cell}
    named = {index for index, heading in enumerate(header) if _LENGTH_WORDS.intersection(_words(heading))}
    for candidates in (named, filled):
        if len(candidates) == 1:
            return candidates.pop()
    raise InputError(
        f"{name}: line {line} has {len(widest)} cells, and any could be the length. Set column to {allowed}; "
        "if the commas are decimal commas, make the first line 'seconds'."
    )
