"""`codes priority`: design a priority code from wishes, and show how it decodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from p2pfountain.cli.commands.codes.plot import plot_option, write_plot
from p2pfountain.cli.output import emit, json_option, say
from p2pfountain.errors import InputError

if TYPE_CHECKING:
    from p2pfountain.codes.priority import Design, Kind

_Number = TypeVar("_Number", int, float)
_ROWS = 10  # steps of the curve in the table
_POINTS = 200  # and in the drawing, a multiple of the table's


def _numbers(
    option: str, text: str, read: Callable[[str], _Number], example: str, separator: str = ","
) -> list[_Number]:
    try:
        numbers = [read(word) for word in text.split(separator)]
    except ValueError:
        numbers = []
    if not numbers or (separator == ":" and len(numbers) != 2):
        raise InputError(f"cannot read {option} {text[:60]!r}: write it as in {option} {example}")
    return numbers


def _table(columns: dict[str, Sequence[str]]) -> None:
    widths = [max(map(len, [title, *cells])) for title, cells in columns.items()]
    for row in [tuple(columns), *zip(*columns.values(), strict=True)]:
        say("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _show(sizes: list[int], found: Design, counts: list[int], curves: dict[str, list[float]]) -> None:
    _table(
        {
            "level": [str(level + 1) for level in range(len(sizes))],
            "blocks": [f"{size:,}" for size in sizes],
            "fraction": [f"{fraction:.4f}" for fraction in found.distribution],
            "density": [f"{density:.4f}" for density in found.densities],
        }
    )
    say("")
    for (blocks, levels), mean in zip(found.wishes, found.expected, strict=True):
        say(f"{blocks:,} blocks decode {mean:.3f} levels on average (wanted {levels})")
    say(f"{2 * sum(sizes):,} blocks decode everything with probability {found.complete:.4f}")
    if not found.met:
        say("This distribution falls short. Leave out --distribution to search for one that does not.")
    say("\nMean levels decoded:")
    cells = {name: [f"{mean:.3f}" for mean in curve] for name, curve in curves.items()}
    _table({"blocks": [f"{count:,}" for count in counts], **cells})


@click.command()
@click.option(
    "--sizes", required=True, metavar="N,N,...", help="Message blocks in each level, highest first."
)
@click.option(
    "--want",
    "wants",
    multiple=True,
    metavar="BLOCKS:LEVELS",
    help="So many random blocks should decode so many levels, on average. Repeatable.",
)
@click.option(
    "--code",
    "kind",
    type=click.Choice(["plc", "slc", "rlc"]),
    default="plc",
    show_default=True,
    help="A block combines its level and all higher ones (plc), its level alone (slc), or all (rlc).",
)
@click.option("--distribution", metavar="P,P,...", help="Evaluate these fractions instead of searching.")
@click.option(
    "--stored",
    type=int,
    metavar="N",
    help="Coded blocks kept, which the densities depend on.  [default: twice the message]",
)
@click.option(
    "--trials", type=int, default=0, metavar="N", help="Also decode N streams, dense and sparse, to compare."
)
@click.option("--random-seed", type=int, default=0, show_default=True, metavar="N", help="Picks the streams.")
@plot_option
@json_option
def priority(
    sizes: str,
    wants: tuple[str, ...],
    kind: Kind,
    distribution: str | None,
    stored: int | None,
    trials: int,
    random_seed: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Design a code whose higher levels decode from fewer blocks.

    Finds each level's fraction of the coded blocks, and its density in the sparse form. Besides the
    wishes, twice the message's blocks must decode all of it 99 times in 100.
    """
    from p2pfountain.codes.priority import PriorityCode, design, expected_levels
    from p2pfountain.codes.priority.measure import check_trials, measured_levels

    blocks = _numbers("--sizes", sizes, int, "50,100,362")
    pairs = [_numbers("--want", want, int, "240:1", ":") for want in wants]
    given = None if distribution is None else _numbers("--distribution", distribution, float, "0.3,0.3,0.4")
    check_trials(PriorityCode(blocks, 1), trials)
    found = design(blocks, [(count, levels) for count, levels in pairs], kind, stored, given)

    wished = {count for count, _ in found.wishes}
    last = max([2 * sum(blocks), *wished])
    rows = sorted(wished | {last * step // _ROWS for step in range(_ROWS + 1)})
    counts = sorted({*rows, *(last * step // _POINTS for step in range(_POINTS))})
    curves = {"analysis": expected_levels(blocks, found.distribution, counts, kind)}
    if trials:
        for name, densities in (("dense", None), ("sparse", found.densities)):
            code = PriorityCode(blocks, 1, kind, found.distribution, densities)
            curves[name] = measured_levels(code, counts, trials, random_seed)

    brief = {name: [curve[counts.index(row)] for row in rows] for name, curve in curves.items()}
    if as_json:
        emit("priority", code=kind, sizes=blocks, **found._asdict(), curve={"blocks": rows, **brief})
    else:
        _show(blocks, found, rows, brief)
    if plot:
        series = {name: list(zip(map(float, counts), curve, strict=True)) for name, curve in curves.items()}
        write_plot(
            plot, f"Decoding curve of {kind.upper()}", "blocks received", "mean levels decoded", series
        )
