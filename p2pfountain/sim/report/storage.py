"""The report of a storage run."""

import math
from collections.abc import Sequence

from p2pfountain.sim.report import chart, page, wording
from p2pfountain.sim.report.chart import Axis, Line
from p2pfountain.sim.storage.outcome import Point, StorageOutcome, always_survived
from p2pfountain.units import format_count, format_size

_REPLICATION = "replication (computed, not run)"
_STYLE = "td:nth-child(n){min-width:5rem!important}"


def render_storage(outcome: StorageOutcome) -> str:
    """One self-contained HTML page. The same outcome gives the same text."""
    return page.document(
        f"p2pfountain: {outcome.scenario.name}",
        chart.STYLE + _STYLE,
        [
            _headline(outcome),
            _figures(outcome),
            _rounds(outcome),
            _losses(outcome),
            _levels(outcome),
            _replication(outcome),
        ],
    )


def _headline(outcome: StorageOutcome) -> str:
    scenario, colour = outcome.scenario, "green"
    survived = always_survived([point.coded[0] for point in outcome.by_loss])
    what = "The top level" if scenario.levels[1:] else "The data"
    if outcome.wrong:
        colour, title = "red", f"{outcome.wrong:,} of the fetches wrote data that differs from the source"
    elif outcome.failure:
        colour, title = "red", f"Failed: {page.text(outcome.failure, 1000)}"
    elif survived is None:
        colour, title = "amber", f"{what} did not always outlive {format_count(scenario.rounds, 'round')}"
    else:
        after = f"{format_count(scenario.rounds, 'round')} of churn, then " if scenario.rounds else ""
        title = f"{what} outlived {after}the loss of {survived} of {scenario.nodes} nodes"
    runner = "simulated in virtual time" if outcome.virtual else "real processes on loopback"
    return (
        f'<header class="{colour}"><p>{page.name(scenario.name)} · {format_size(scenario.size)} · '
        f'{runner}</p><h1 class="ink">{title}</h1><p>The worst of '
        f"{format_count(len(outcome.trials), 'trial')}, with random seed {scenario.random_seed}. "
        f"Links: {wording.link(scenario.link)}.</p></header>"
    )


def _figures(outcome: StorageOutcome) -> str:
    scenario = outcome.scenario
    coded, copied = outcome.stored_bytes, outcome.replicated_bytes
    return page.figures(
        [
            ("Code", scenario.code, f"redundancy {scenario.redundancy:g}, on {scenario.nodes} nodes"),
            ("Stored by the code", format_size(coded), f"{coded / scenario.size:,.2f} times the data"),
            ("Stored by replication", format_size(copied), f"{copied / scenario.size:,.2f} times the data"),
            (
                "Fetches",
                f"{len(outcome.fetches):,}",
                f"{outcome.verified:,} whole, {outcome.partial:,} partial, {outcome.empty:,} empty",
            ),
            ("Wrong copies", f"{outcome.wrong:,}", "each file is compared with the source"),
        ]
    )


def _plot(outcome: StorageOutcome, label: str, points: Sequence[Point]) -> str:
    scenario, last = outcome.scenario, len(points) - 1
    marks = [
        Line(f"{scenario.code} code", list(enumerate(point.coded_levels for point in points))),
        Line(
            _REPLICATION, list(enumerate(point.replicated_levels for point in points)), "amber", dashed=True
        ),
    ]
    x = Axis.covering(label, [last], whole=True).until(last)
    y = Axis.covering("levels recovered", [len(scenario.levels)], whole=len(scenario.levels) > 1)
    return chart.plot(x, y, marks, height=240)


def _rounds(outcome: StorageOutcome) -> str:
    scenario = outcome.scenario
    if not scenario.rounds:
        return ""
    lead = (
        f"Each round loses {scenario.replaced} of the {scenario.nodes} nodes and adds as many empty ones. "
        + ("Then both sides are repaired." if scenario.repair else "Nothing is repaired.")
    )
    return page.section("Levels through the rounds", lead, _plot(outcome, "rounds", outcome.by_round))


def _losses(outcome: StorageOutcome) -> str:
    lead = (
        f"{'After the rounds, nodes' if outcome.scenario.rounds else 'Nodes'} are lost one after another, "
        "with a fetch after each loss. A level counts when all of it comes back. "
        "Lines are means of the trials."
    )
    return page.section("Levels against nodes lost", lead, _plot(outcome, "nodes lost", outcome.by_loss))


def _levels(outcome: StorageOutcome) -> str:
    def lasted(fractions: list[float]) -> str:
        worst = always_survived(fractions)
        return f"{math.fsum(fractions[1:]):.1f} ({'lost before' if worst is None else f'at least {worst}'})"

    points = outcome.by_loss
    rows = (
        [
            page.name(level.name),
            format_size(level.size),
            lasted([point.coded[number] for point in points]),
            lasted([point.replicated[number] for point in points]),
        ]
        for number, level in enumerate(outcome.scenario.levels)
    )
    return page.section(
        "Losses outlived",
        "How many nodes were lost with the level still whole: the mean, and the worst trial.",
        page.table(["Level", "Size", "Code", "Replication"], rows),
    )


def _replication(outcome: StorageOutcome) -> str:
    rows = (
        [page.name(level.name), f"{cut.pieces:,}", f"{cut.copies:,}", f"{cut.copies / cut.pieces:.2f}"]
        for level, cut in zip(outcome.scenario.levels, outcome.trials[0].cuts, strict=True)
    )
    return page.section(
        "The replication",
        "It is computed, not run, for the same nodes and the same losses. Each level has the fraction of "
        "the stored bytes that the code gives it, to the nearest piece. It is cut into equal pieces of about "
        "one node's part of those bytes, and each copy goes to the emptiest node that lacks that piece.",
        page.table(["Level", "Pieces", "Copies in all", "Copies of each"], rows),
    )
