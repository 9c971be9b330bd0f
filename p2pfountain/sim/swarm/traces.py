"""Measured session lengths, from a CSV file as a script or a spreadsheet writes it."""

import csv
import io
import re
from pathlib import Path

from p2pfountain.errors import InputError
from p2pfountain.formats.settings import LONGEST, TIME_UNITS, amount, read_text, suggestion
from p2pfountain.formats.text import printable, quoted
from p2pfountain.sim.swarm.scenario import Trace

_MOST_BYTES = 16 << 20
_UNIT_WORDS = {"seconds": "s", "milliseconds": "ms", "minutes": "min", "hours": "h", "days": "d"}
_UNIT_WORDS |= {"sec": "s", "secs": "s", "mins": "min", "hrs": "h", "ms": "ms", "min": "min", "h": "h"}
_LENGTH_WORDS = {"length", "duration", "lifetime", "downtime", "seconds", "minutes", "hours"}
_VALUE = re.compile(r"[-+.,]?\d|(nan|inf|infinity)$", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?total|sum|average|mean|median):?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_Row = tuple[int, list[str]]  # the line's number, and its cells


def load_trace(path: Path, column: str | int | None = None) -> Trace:
    """`column` is a heading, or a number from 1. Lengths are seconds unless the heading names a unit."""
    name = printable(str(path))
    delimiter, rows = _rows(name, read_text(path, _MOST_BYTES))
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
    _check_marks(name, delimiter, cells)
    lengths = []
    for line, cell in cells:
        if not 0 <= (length := amount(cell.replace(",", "."), units)) <= LONGEST:
            raise InputError(
                f"{name}: line {line}: {quoted(cell)} is not a length. "
                f"Write a time from 0 to {LONGEST:,.0f} s, such as 12.5, with no thousands separator."
            )
        lengths.append(length)
    return Trace(tuple(lengths))


def _rows(name: str, text: str) -> tuple[str, list[_Row]]:
    """The delimiter, and the rows that hold something, without their trailing empty cells."""
    # Skipped lines stay as empty ones, so that the numbers in messages are those of an editor.
    lines = ["" if re.match(r"\s*#(\s|$)", line) else line.strip(" ") for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _guess_delimiter([re.sub(r'"[^"]*"', "", line) for line in lines if line])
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


def _guess_delimiter(lines: list[str]) -> str:
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            return delimiter
    # A sheet of one column has no delimiter, and so leaves its decimal commas unquoted.
    if any("," not in line for line in lines) and all(re.fullmatch(r"\d+(,\d+)?", x) for x in lines[1:]):
        return "\t"
    return ","


def _take_header(rows: list[_Row]) -> list[str]:
    """Remove and return the headings, if there are any. A title above them is narrower than they are."""
    header: list[str] = []
    while rows and len(rows[0][1]) > len(header) and not any(map(_VALUE.match, rows[0][1])):
        header = rows.pop(0)[1]
    return header


def _words(heading: str) -> list[str]:
    return re.findall("[a-z]+", heading.lower())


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


def _check_marks(name: str, delimiter: str, cells: list[tuple[int, str]]) -> None:
    """Refuse a number like 1,500 unless the file shows whether that is 1.5 or 1500."""
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        problem = "is in a column that has both commas and points"
    elif (odd := points if delimiter == ";" else commas) and all(_THOUSANDS.fullmatch(c) for _, c in odd):
        line, cell = odd[0]
        problem = "could have decimals or thousands"
    else:
        return
    raise InputError(
        f"{name}: line {line}: {quoted(cell)} {problem}. Write numbers like 1500 and 1.5, all in one way."
    )
