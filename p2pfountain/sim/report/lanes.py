"""A lane for each peer: how much it held over time, and when it came and went."""

import bisect
from collections.abc import Sequence

from p2pfountain.sim.report import chart, page
from p2pfountain.sim.report.chart import SIDE, Axis, Point
from p2pfountain.sim.report.wording import duration, percent
from p2pfountain.sim.swarm.outcome import Outcome, Record, Verdict
from p2pfountain.sim.swarm.scenario import Role

# Divided among the lanes, so that a thousand peers with any history stay under 2 MB.
_ALL_POINTS = 40_000
_ALL_SESSIONS = 25_000
_MOST_TALL_LANES = 30

STYLE = """
.lanes{--tall:26px;max-height:max(85vh,30rem);overflow:hidden auto;margin-top:.5rem;font-size:.8rem}
.lanes.many{--tall:13px;font-size:.7rem;line-height:13px}
.lanes>div{display:grid;grid-template-columns:min(8rem,24%) minmax(0,1fr) 3.9rem;gap:.6rem;
align-items:center;padding:2px 0}
.lanes>.scale{position:sticky;top:0;background:var(--card);color:var(--faint);align-items:end}
.lanes bdi{overflow:hidden;text-overflow:ellipsis;white-space:nowrap;text-align:left}
.lanes span{text-align:right;white-space:nowrap}.lanes svg{width:100%;height:var(--tall)}
.lanes .scale svg{height:18px}.here{fill:var(--rule)}.held{fill:currentColor;opacity:.6}
.away{fill:var(--card);opacity:.75}.left{stroke:var(--red);stroke-width:1.5}
.joined{stroke:var(--ink);stroke-width:5;stroke-linecap:round}.many .joined{stroke-width:4}
.legend .held,.legend .away{height:10px;background:currentColor}.legend .away{opacity:.15}
.legend .joined{width:6px;height:6px;border-radius:50%;background:var(--ink)}
.legend .left{width:2px;height:13px;background:var(--red)}
"""


def lanes(outcome: Outcome) -> str:
    time = Axis.covering("seconds", [outcome.seconds]).until(outcome.seconds)
    order = {group.name: number for number, group in enumerate(outcome.scenario.groups)}
    peers = sorted(outcome.peers, key=lambda peer: (order[peer.member.group.name], peer.member.arrival))
    most_sessions = max(2, min(SIDE // 4, _ALL_SESSIONS // max(1, len(peers))))
    key = [("held blue", "fetching"), ("held green", "whole copy")]
    if any(peer.member.group.lie for peer in peers):
        key.append(("held purple", "liar"))
    key += [("away blue", "away"), ("joined", "joins"), ("left", "leaves")]
    lead = "A lane is filled as high as the fraction of the data that its peer held."
    if len(peers) > _MOST_TALL_LANES:
        lead += f" The list of {len(peers):,} scrolls, by group and then by arrival."
    if any(len(peer.joins) > most_sessions for peer in peers):
        lead += f" Where a peer joined more than {most_sessions} times, only its longest absences are drawn."
    return page.section(
        "Each peer over time",
        lead,
        chart.legend(key),
        f'<div class="lanes{" many" if len(peers) > _MOST_TALL_LANES else ""}" tabindex="0">',
        f'<div class="scale"><bdi>seconds</bdi><svg>{time.labels_across("0", 13)}</svg>',
        "<span>result</span></div>",
        *(_lane(outcome, peer, time, most_sessions) for peer in peers),
        "</div>",
    )


def _lane(outcome: Outcome, peer: Record, time: Axis, most_sessions: int) -> str:
    end, group = outcome.seconds, peer.member.group
    joins = [join for join in peer.joins if join <= end]
    departures = [departure for departure in peer.departures if departure <= end]
    paths = []
    if joins:
        absences = list(zip(departures, joins[1:], strict=False))
        absences = sorted(sorted(absences, key=lambda gap: gap[0] - gap[1])[: most_sessions - 1])
        returns = [joins[0], *(back for _, back in absences)]
        if len(departures) == len(joins):
            absences.append((departures[-1], end))
        whole_at = joins[0] if group.role is Role.SEEDER else peer.finished_at
        paths.append(("here", _spans([(joins[0], end)], time)))
        if group.role is Role.FETCHER:
            points = _progress_points(peer, returns, end if whole_at is None else whole_at)
            points = chart.thin(points, min(SIDE // 2, _ALL_POINTS // len(outcome.peers)))
            outline = chart.trace(points, time, Axis("bytes", 0, max(1, outcome.scenario.size)))
            paths.append((f"held {'purple' if group.lie else 'blue'}", f"M{outline}V{SIDE}z"))
        if whole_at is not None:
            paths.append((f"held {'purple' if group.lie else 'green'}", _spans([(whole_at, end)], time)))
        paths += [
            ("away", _spans(absences, time)),
            ("left", "".join(f"M{time.place(left)} 0V{SIDE}" for left, _ in absences)),
            ("joined", "".join(f"M{time.place(join)} {SIDE // 2}h0" for join in returns)),
        ]
    label = page.name(peer.member.name, 24)
    return f'\n<div class="lane">{label}{chart.canvas(paths)}{_result(peer, outcome.scenario.size)}</div>'


def _progress_points(peer: Record, joins: Sequence[float], end: float) -> list[Point]:
    points: list[Point] = [(joins[0], 0)]
    for moment, held in peer.progress:
        if moment > end:
            break
        if held < points[-1][1]:  # work is lost at once, not along a slope
            points.append((moment, points[-1][1]))
        points.append((moment, held))
    # Without a point at each return, the line would climb while the peer was away.
    for moment in [*(join for join in joins[1:] if join < end), max(end, joins[0])]:
        at = bisect.bisect_right(points, moment, key=lambda point: point[0])
        points.insert(at, (moment, points[at - 1][1]))
    return points


def _spans(spans: Sequence[tuple[float, float]], time: Axis) -> str:
    return "".join(
        f"M{time.place(start)} 0H{time.place(end)}V{SIDE}H{time.place(start)}z" for start, end in spans
    )


def _result(peer: Record, size: int) -> str:
    if peer.member.group.lie:
        colour, words = "purple", "liar"
    elif peer.member.group.role is Role.SEEDER:
        colour, words = "faint", "seeder"
    elif peer.verdict is Verdict.DIFFERENT:
        colour, words = "red", "differs"
    elif peer.finished_at is not None:
        colour, words = "ink", duration(peer.finished_at)
    elif not peer.joins:
        colour, words = "faint", "not joined"
    else:
        colour, words = "red", percent(min(peer.useful_bytes / max(1, size), 0.999))
    return f'<span class="{colour}">{words}</span>'
