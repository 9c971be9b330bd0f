"""The report of a swarm's run."""

import math
from collections import Counter, defaultdict

from p2pfountain.sim.report import chart, lanes, page, wording
from p2pfountain.sim.report.chart import Axis, Bars, Line, Point
from p2pfountain.sim.report.wording import duration, percent
from p2pfountain.sim.swarm.outcome import Outcome, Record, Verdict
from p2pfountain.units import format_count, format_size

_BINS_A_STEP = 5  # of the histogram, between two ticks


def render(outcome: Outcome) -> str:
    """One self-contained HTML page. The same outcome gives the same text."""
    return page.document(
        f"p2pfountain: {outcome.scenario.name}",
        chart.STYLE + lanes.STYLE,
        [
            _headline(outcome),
            _figures(outcome),
            lanes.lanes(outcome),
            page.pair(_finishes(outcome), _upload(outcome)),
            _waste(outcome),
            _scenario(outcome),
        ],
    )


def _headline(outcome: Outcome) -> str:
    total, finished = len(outcome.fetchers), len(outcome.finish_times)
    different, took = outcome.count(Verdict.DIFFERENT), duration(outcome.seconds)
    colour, notes = "green", []
    if outcome.failure:
        colour, title = "red", f"Did not finish: gave up after {took}"
        notes.append(page.text(outcome.failure, 1000))
    elif finished < total:
        colour, title = "amber", f"{finished:,} of {format_count(total, 'fetcher')} finished in {took}"
        notes.append(f"{format_count(total - finished, 'fetcher')} left for good before finishing.")
    else:
        title = f"{format_count(total, 'fetcher')} finished in {took}"
    if different:
        colour, title = "red", f"{format_count(different, 'fetcher')} got data that differs from the source"
    if not outcome.payloads:
        notes.append(
            "<strong>Payloads were skipped:</strong> no bytes were compared with the source, "
            "so fetchers that finished count as decoded, not verified."
        )
    runner = "simulated in virtual time" if outcome.virtual else "real processes on loopback"
    return (
        f'<header class="{colour}"><p>{page.name(outcome.scenario.name)} · '
        f'{format_size(outcome.scenario.size)} · {runner}</p><h1 class="ink">{title}</h1>'
        f"{''.join(f'<p>{note}</p>' for note in notes)}</header>"
    )


def _figures(outcome: Outcome) -> str:
    verdict = Verdict.VERIFIED if outcome.payloads else Verdict.DECODED
    times, bound = outcome.finish_times, outcome.bound
    if bound == math.inf:
        against = "no honest seeder" if outcome.fetchers else "no honest fetcher"
    elif not bound:
        against = "the links set no limit"
    elif len(times) < len(outcome.fetchers):
        against = "for all to finish"
    else:
        against = f"the run took {outcome.seconds / bound:,.2f} times that"
    return page.figures(
        [
            (
                verdict.capitalize(),
                f"{outcome.count(verdict):,} of {len(outcome.fetchers):,}",
                "equal to the source" if outcome.payloads else "not compared",
            ),
            (
                "Median finish",
                duration(outcome.median_finish) if times else "none",
                f"{duration(times[0])} to {duration(times[-1])}" if times else "nobody finished",
            ),
            ("Bandwidth bound", duration(bound) if bound < math.inf else "none", against),
            ("Departures", f"{outcome.departures:,}", f"among {format_count(len(outcome.peers), 'peer')}"),
            ("Seeder upload", wording.copies(outcome.seeder_upload_ratio), "copies of the data"),
            ("Wasted blocks", percent(outcome.wasted_share), "of those received"),
        ]
    )


def _finishes(outcome: Outcome) -> str:
    times, bound = outcome.finish_times, outcome.bound
    steps: list[Point] = [(0, 0)]
    for before, time in enumerate(times):
        steps += [(time, before), (time, before + 1)]
    marks = [Line("fetchers finished", [*steps, (outcome.seconds, len(times))])]
    if 0 < bound < math.inf:
        lead = (
            "The bound is the least time in which the links could serve every fetcher, "
            "if all were there from the start."
        )
        rule = [(bound, 0), (bound, math.inf)]
        marks.append(Line(f"bandwidth bound, {duration(bound)}", rule, "amber", dashed=True))
    else:
        lead = "This run has no bandwidth bound to compare with."
    x = Axis.covering("seconds", [outcome.seconds, bound])
    y = Axis.covering("fetchers", [len(outcome.fetchers)], whole=True)
    return page.section("Finish times", lead, chart.plot(x, y, marks))


def _upload(outcome: Outcome) -> str:
    size, limit = outcome.scenario.size, outcome.scenario.seeders_leave_after
    if not size:
        return page.section("Seeder upload", "The data is empty, so there are no copies to count.")
    points: list[Point] = [(0, 0), *((time, carried / size) for time, carried in outcome.seeder_upload)]
    points.append((max(outcome.seconds, points[-1][0]), points[-1][1]))
    marks = [
        Line("uploaded", points, "green"),
        Line("one copy", [(0, 1), (math.inf, 1)], "faint", dashed=True),
    ]
    if limit is not None:
        marks.append(Line(f"seeders leave at {limit:g}", [(0, limit), (math.inf, limit)], "red", dashed=True))
    x = Axis.covering("seconds", [outcome.seconds])
    y = Axis.covering("copies", [1, points[-1][1], limit or 0])
    lead = (
        "What the seeders' links carried, headers included. Serving every fetcher themselves "
        f"would take {len(outcome.fetchers):,} times the data."
    )
    return page.section("Seeder upload", lead, chart.plot(x, y, marks))


def _waste(outcome: Outcome) -> str:
    percentages = [100 * f.blocks_wasted / f.blocks_received for f in outcome.fetchers if f.blocks_received]
    if not percentages:
        return page.section("Wasted blocks", "No fetcher received a block.")
    x = Axis.covering("% of its blocks that a fetcher wasted", percentages)
    width, bins = x.ticks[1] / _BINS_A_STEP, (len(x.ticks) - 1) * _BINS_A_STEP
    counts = Counter(min(int(percentage / width), bins - 1) for percentage in percentages)
    bars = Bars("", [(at * width, (at + 1) * width, count) for at, count in sorted(counts.items())], "amber")
    groups: defaultdict[str, list[Record]] = defaultdict(list)
    for fetcher in outcome.fetchers:
        groups[fetcher.member.group.name].append(fetcher)
    rows = []
    for name, fetchers in groups.items():
        received = sum(fetcher.blocks_received for fetcher in fetchers)
        wasted = sum(fetcher.blocks_wasted for fetcher in fetchers)
        rows.append([page.name(name), f"{received:,}", f"{wasted:,}", percent(wasted / max(1, received))])
    return page.section(
        "Wasted blocks",
        "Blocks beyond those that a fetcher's bytes needed: surplus, repeated, false, or lost in a crash.",
        page.pair(
            chart.plot(x, Axis.covering("fetchers", counts.values(), whole=True), [bars], height=130),
            page.table(["Group", "Received", "Wasted", "Fraction"], rows),
        ),
    )


def _scenario(outcome: Outcome) -> str:
    scenario = outcome.scenario
    rows = (
        [
            page.name(group.name),
            f"{group.count:,}",
            wording.role(group),
            wording.link(group.link),
            wording.arrival(group),
            wording.stay(group),
        ]
        for group in scenario.groups
    )
    partitions = (
        f"<p>A partition cuts off {', '.join(map(page.name, sorted(part.groups)))} from "
        f"{duration(part.start)} {f'to {duration(part.end)}' if part.end < math.inf else 'on'}.</p>"
        for part in scenario.partitions
    )
    return page.section(
        "Scenario",
        f"Random seed {scenario.random_seed}.",
        page.table(["Group", "Peers", "Role", "Link", "Arrival", "Session"], rows),
        *partitions,
    )
