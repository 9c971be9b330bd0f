"""A trace's numbers, with the decimal mark and the thousands separator of any country.

Only a number like 1,500 or 1.500 has two readings. The rest of its column decides between them.
"""

import re

from p2pfountain.errors import InputError
from p2pfountain.formats.text import quoted

Cell = tuple[int, str]  # the line's number, and the text

# Typographic spaces and apostrophes, and the full-width digits and marks of East Asian text.
PLAIN_CHARACTERS = str.maketrans(
    "\xa0\u2007\u2009\u202f\u3000\u2019\uff0c\uff0e\uff10\uff11\uff12\uff13\uff14\uff15\uff16\uff17\uff18\uff19",
    "     ',.0123456789",
)
_NUMBERS = {
    mark: re.compile(
        # Groups have three digits. In India all but the last have two.
        rf"(?=[.,]?\d)(?P<whole>\d*|[1-9]\d{{0,2}}(?P<separator>[{other}' ])"
        r"(?:(?:\d{3}(?P=separator))*|(?:\d\d,)+)\d{3})"
        rf"(?:[{mark}](?P<decimals>\d*))?(?P<rest>(?:e[+-]?\d+)?\s*[a-z]*)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_UNGROUPED = re.compile(r"[1-9]\d{3}")
_ADVICE = "Write it without a thousands separator, and with more or fewer than three decimals: 1500 or 1.5."


def _readings(text: str) -> dict[str, str]:
    """For each decimal mark that `text` can have, the number with a point and no separators."""
    plain = text if text.isascii() else text.translate(PLAIN_CHARACTERS)
    readings = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(plain):
            whole = match["whole"].replace(match["separator"] or "", "")
            readings[mark] = f"{whole}.{match['decimals'] or 0}{match['rest']}"
    return readings


def is_number(text: str) -> bool:
    return bool(_readings(text))


def plain_numbers(name: str, delimiter: str, cells: list[Cell]) -> list[str]:
    """Each cell with a decimal point and no separators, or as it is if it is no number.

    Raises `InputError` for one that stays ambiguous. `name` is the file's.
    """
    numbers: list[str] = []
    shown: dict[str, Cell] = {}  # for each decimal mark, the first cell that can have only that one
    doubtful: dict[int, dict[str, str]] = {}
    for index, cell in enumerate(cells):
        readings = {} if cell[1].isascii() and cell[1].isdigit() else _readings(cell[1])
        numbers.append(next(iter(readings.values()), cell[1]))
        if len(readings) == 1:
            shown.setdefault(next(iter(readings)), cell)
        elif readings and readings["."] != readings[","]:
            doubtful[index] = readings
    if doubtful:
        mark = _decimal_mark(name, delimiter, cells, [cells[index] for index in doubtful], shown)
        for index, readings in doubtful.items():
            numbers[index] = readings[mark]
    return numbers


def _decimal_mark(
    name: str, delimiter: str, cells: list[Cell], doubtful: list[Cell], shown: dict[str, Cell]
) -> str:
    """The decimal mark with which to read the `doubtful` cells."""

    def place(cell: Cell) -> str:
        return f"{quoted(cell[1])} on line {cell[0]}"

    def ambiguous(cell: Cell, cause: str) -> InputError:
        return InputError(
            f"{name}: line {cell[0]}: {quoted(cell[1])} could have decimals or thousands, {cause}. {_ADVICE}"
        )

    first: dict[str, Cell] = {}  # by the mark in it
    for cell in doubtful:
        first.setdefault("," if "," in cell[1].translate(PLAIN_CHARACTERS) else ".", cell)
    if len(shown) == 2:
        cause = f"since the column has both commas and points: {place(shown[','])}, {place(shown['.'])}"
        raise ambiguous(doubtful[0], cause)
    if shown:
        (mark,) = shown
        grouped = first.get("," if mark == "." else ".")
        if grouped and (ungrouped := next((cell for cell in cells if _UNGROUPED.match(cell[1])), None)):
            raise ambiguous(grouped, f"since {place(ungrouped)} has no thousands separator")
        return mark
    if len(first) == 2:
        raise ambiguous(doubtful[0], f"and so could {place(max(first.values()))}")
    # Sheets put semicolons between cells where the comma is the decimal mark.
    (mark,) = first
    if mark != ("," if delimiter == ";" else ".") and all(
        text[-1].isdigit() and "e" not in text.lower() for _, text in doubtful
    ):
        raise ambiguous(doubtful[0], "and no other number shows which")
    return mark
