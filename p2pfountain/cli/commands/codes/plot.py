"""`--plot`: curves as one SVG file that loads nothing."""

import math
import stat
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from p2pfountain.errors import InputError, StorageError
from p2pfountain.formats.text import cause_of

_Command = TypeVar("_Command", bound=Callable[..., object])

_COLOURS = ("#2a6fdb", "#b56a00", "#12866a", "#cf3341", "#8a4fd0")  # those of the simulator's report
_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BELOW, _LEGEND_ROW = 640, 320, 70, 72, 36, 62, 20
_MOST_DOTS = 40  # more would hide the line


def _checked(_context: click.Context, _option: click.Parameter, given: str | None) -> Path | None:
    """Refuse a bad name before the work, which may be long."""
    if given is None:
        return None
    path = Path(given)
    if path.suffix.lower() != ".svg":
        raise InputError(f"cannot plot to {given!r}: plots are SVG. Give --plot a name that ends in .svg")
    try:
        usable = not stat.S_ISDIR(path.stat().st_mode)  # `is_dir` hides errors since Python 3.14
    except (FileNotFoundError, NotADirectoryError):
        usable = path.parent.is_dir()
    except OSError as error:
        raise InputError(f"cannot plot to {given}: {cause_of(error)}. Give --plot another name.") from None
    if not usable:
        raise InputError(f"cannot plot to {given}: give --plot the name of a file in a folder that exists")
    return path


def plot_option(command: _Command) -> _Command:
    """Give a command `--plot`, as the argument `plot`: a path, or None."""
    return click.option(
        "--plot", metavar="FILE.svg", callback=_checked, help="Also draw the curves to this file."
    )(command)


def write_plot(
    path: str | Path, title: str, x_label: str, y_label: str, series: dict[str, list[tuple[float, float]]]
) -> None:
    """Draw one line for each entry of `series`, from its points (x, y)."""
    try:
        Path(path).write_text(_drawing(title, x_label, y_label, series), encoding="utf-8")
    except OSError as error:
        raise StorageError(f"cannot write {path}: {cause_of(error)}. Give --plot another place.") from None


def _drawing(title: str, x_label: str, y_label: str, series: dict[str, list[tuple[float, float]]]) -> str:
    from p2pfountain.sim.report.chart import SIDE, Axis, Line, canvas
    from p2pfountain.sim.report.page import text

    def axis(label: str, values: list[float]) -> Axis:
        finite = [value for value in values if math.isfinite(value)]
        whole = all(value == int(value) for value in finite)
        return Axis.covering(label, finite, low=min(finite, default=0), whole=whole)

    points = [point for line in series.values() for point in line]
    x, y = axis(x_label, [point[0] for point in points]), axis(y_label, [point[1] for point in points])
    parts = [
        f'<text x="-50" y="-44" class="title">{text(title)}</text>',
        f'<text x="-50" y="-18">{text(y_label)}</text>',
        f'<text x="50%" y="100%" dy="38" text-anchor="middle">{text(x_label)}</text>',
        x.labels_across("100%", 18),
    ]
    for tick in y.ticks:
        at = f"{1 - y.place(tick) / SIDE:.1%}"
        parts.append(f'<line x2="100%" y1="{at}" y2="{at}" stroke="#e0e4ea"/>')
        parts.append(f'<text x="-8" y="{at}" dy="4" text-anchor="end">{tick:,g}</text>')
    for number, (label, line) in enumerate(series.items()):
        colour, row = _COLOURS[number % len(_COLOURS)], _HEIGHT + _BELOW + number * _LEGEND_ROW
        # Dashes let a curve show through another that lies on it.
        dashes = f"{9 - number % 4 * 2} 4" if number % 4 else "none"
        parts += [
            f'<g stroke="{colour}" fill="{colour}" stroke-width="2" stroke-dasharray="{dashes}">',
            canvas([("line", Line(label, sorted(line)).path(x, y))]),
            *(
                f'<circle cx="{x.place(across) / SIDE:.1%}" cy="{1 - y.place(up) / SIDE:.1%}" r="3" '
                'stroke="none"/>'
                for across, up in (line if len(line) <= _MOST_DOTS else ())
            ),
            f'<path d="M0 {row}h26"/></g><text x="34" y="{row + 4}">{text(label)}</text>',
        ]
    width, height = _LEFT + _WIDTH + _RIGHT, _TOP + _HEIGHT + _BELOW + _LEGEND_ROW * len(series)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img"><title>{text(title)}</title>'
        "<style>svg svg{overflow:visible}path{fill:none;vector-effect:non-scaling-stroke}"
        "text{font:12px sans-serif;fill:#5b6575}.title{font-size:16px;fill:#1b2230}</style>"
        '<rect width="100%" height="100%" fill="#fff"/>'
        f'<svg x="{_LEFT}" y="{_TOP}" width="{_WIDTH}" height="{_HEIGHT}">{"".join(parts)}</svg></svg>\n'
    )
