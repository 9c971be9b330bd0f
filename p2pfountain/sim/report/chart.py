"""Charts as inline SVG, for a `page.document` that includes `STYLE`. Labels are plain text.

Data is drawn in a square that stretches to the window, and labels are placed by percentages outside it,
so they keep their size at any width. Colours are the page's: blue, green, amber, red, purple, faint, ink.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from p2pfountain.sim.report.page import text

Point = tuple[float, float]

SIDE = 1000  # about one unit for each pixel of the widest chart
_MOST_STEPS = 6  # as many labels as fit on a phone

STYLE = """
svg{display:block;overflow:visible}path{vector-effect:non-scaling-stroke}
svg text{fill:var(--faint);font-size:12px}svg line{stroke:var(--rule)}
figure{margin:.75rem 0 0;padding:26px 14px 40px 40px}
.line,.dashed{fill:none;stroke:currentColor;stroke-width:2;stroke-linejoin:round}
.dashed{stroke-dasharray:5 4;stroke-width:1.5}.bars{fill:currentColor;stroke:var(--card)}
.legend{display:flex;flex-wrap:wrap;gap:.1rem 1.1rem;margin:.5rem 0 0;padding:0;font-size:.8rem}
.legend li{display:flex;align-items:center;gap:.4rem}.legend i{flex:none;width:18px}
i.line{border-top:2px solid}i.dashed{border-top:2px dashed}i.bars{height:10px;background:currentColor}
"""


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: tuple[float, ...] = ()

    @classmethod
    def covering(cls, label: str, values: Iterable[float], *, low: float = 0, whole: bool = False) -> "Axis":
        """Round ticks from `low` or below to the greatest finite value or above. `whole`: no fractions."""
        high = max((value for value in values if low < value < math.inf), default=low + 1)
        least = max((high - low) / _MOST_STEPS, 1 if whole else 1e-9)
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        first, last = math.floor(round(low / step, 9)), math.ceil(round(high / step, 9))
        ticks = tuple(number * step for number in range(first, max(last, first + 1) + 1))
        return cls(label, ticks[0], ticks[-1], ticks)

    def until(self, high: float) -> "Axis":
        """The same axis, cut off at `high` if that leaves any of it."""
        if high <= self.low:
            return self
        return Axis(self.label, self.low, high, tuple(tick for tick in self.ticks if tick <= high + 1e-12))

    def place(self, value: float) -> int:
        """From 0 to `SIDE`. A value beyond an end lies at that end."""
        low, high = self.low, self.high
        return round(SIDE * (min(max(value, low), high) - low) / (high - low))

    def labels_across(self, y: str, drop: int) -> str:
        return "".join(
            f'<text x="{self.place(tick) / SIDE:.1%}" y="{y}" dy="{drop}" text-anchor="middle">'
            f"{tick:,g}</text>"
            for tick in self.ticks
        )


@dataclass(frozen=True)
class Line:
    """Points in the order of x. An infinite one lies on the chart's edge, which makes a rule."""

    label: str
    points: Sequence[Point]
    colour: str = "blue"
    dashed: bool = False

    @property
    def kind(self) -> str:
        return f"{'dashed' if self.dashed else 'line'} {self.colour}"

    def path(self, x: Axis, y: Axis) -> str:
        return f"M{trace(thin(self.points, SIDE), x, y)}" if self.points else ""


@dataclass(frozen=True)
class Bars:
    label: str
    bars: Sequence[tuple[float, float, float]]  # left, right and height
    colour: str = "blue"

    @property
    def kind(self) -> str:
        return f"bars {self.colour}"

    def path(self, x: Axis, y: Axis) -> str:
        return "".join(
            f"M{x.place(left)} {SIDE}V{SIDE - y.place(height)}H{x.place(right)}V{SIDE}z"
            for left, right, height in self.bars
        )


def thin(points: Sequence[Point], most: int) -> list[Point]:
    """Reduce a line to `most` points (or four): its ends, and the lowest and highest of each stretch."""
    if len(points) <= max(most, 4):
        return list(points)
    stretch = math.ceil(len(points) / max(1, most // 2 - 1))
    kept = {0, len(points) - 1}
    for start in range(0, len(points), stretch):
        by_height = sorted(range(start, min(start + stretch, len(points))), key=lambda at: points[at][1])
        kept |= {by_height[0], by_height[-1]}
    return [points[at] for at in sorted(kept)]


def trace(points: Iterable[Point], x: Axis, y: Axis) -> str:
    """The coordinates of `points`, for a path inside `canvas`."""
    placed = (f"{x.place(across)} {SIDE - y.place(up)}" for across, up in points)
    return " ".join(place for place, _ in itertools.groupby(placed))


def canvas(paths: Iterable[tuple[str, str]]) -> str:
    """Return an SVG square that stretches to fit, with a path for each (CSS classes, path data)."""
    drawn = "".join(f'<path class="{kind}" d="{data}"/>' for kind, data in paths if data)
    return f'<svg viewBox="0 0 {SIDE} {SIDE}" preserveAspectRatio="none">{drawn}</svg>'


def legend(entries: Iterable[tuple[str, str]]) -> str:
    """Return a legend with an item for each (CSS classes, label) that has a label."""
    items = "".join(f'<li><i class="{kind}"></i>{text(label)}</li>' for kind, label in entries if label)
    return f'<ul class="legend">{items}</ul>' if items else ""


def plot(x: Axis, y: Axis, marks: Sequence[Line | Bars], *, height: int = 190) -> str:
    """A chart, with a legend of the marks that have labels."""
    parts = []
    for tick in y.ticks:
        at = f"{1 - y.place(tick) / SIDE:.1%}"
        parts.append(
            f'<line x2="100%" y1="{at}" y2="{at}"/>'
            f'<text x="-8" y="{at}" dy="4" text-anchor="end">{tick:,g}</text>'
        )
    parts += [
        x.labels_across("100%", 18),
        f'<text x="50%" y="100%" dy="36" text-anchor="middle">{text(x.label)}</text>',
        f'<text x="-40" y="-15">{text(y.label)}</text>',
        canvas((mark.kind, mark.path(x, y)) for mark in marks),
    ]
    return (
        f'<figure><svg width="100%" height="{height}" role="img" '
        f'aria-label="{text(y.label)} against {text(x.label)}">{"".join(parts)}</svg></figure>'
        + legend((mark.kind, mark.label) for mark in marks)
    )
