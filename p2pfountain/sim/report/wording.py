"""A scenario's numbers and groups in words."""

import math
from collections.abc import Iterable

from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.swarm.scenario import Group, Lengths, Lie, Rejoin, Role, Weibull
from p2pfountain.units import RateUnit, format_duration

_LIES = {
    Lie.ALWAYS: "every block is false",
    Lie.RARELY: "a few blocks are false",
    Lie.HOLDINGS: "claims everything, sends nothing",
}


def duration(seconds: float) -> str:
    """Format a time more finely than `format_duration`, since a run may take under a second."""
    if 0 < seconds < 0.1:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999 else format_duration(seconds) if seconds < math.inf else "ever"


def percent(fraction: float) -> str:
    return f"{fraction:.1%}"


def copies(ratio: float) -> str:
    return f"{ratio:,.2f}"


def link_rate(rate: float, unit: RateUnit) -> str:
    return unit.format(rate, 5) if rate < math.inf else "unlimited"


def link_rates(shapes: Iterable[LinkShape]) -> str:
    """The rate of some links, or the range of their rates."""
    rates = [pair for shape in shapes for pair in ((shape.up, shape.up_unit), (shape.down, shape.down_unit))]
    slowest, fastest = min(rates), max(rates)
    return link_rate(*slowest) + ("" if slowest[0] == fastest[0] else f" to {link_rate(*fastest)}")


def role(group: Group) -> str:
    return f"lying {group.role}: {_LIES[group.lie]}" if group.lie else group.role


def link(shape: LinkShape) -> str:
    up, down = link_rate(shape.up, shape.up_unit), link_rate(shape.down, shape.down_unit)
    words = [f"{up} each way" if up == down else f"{up} up, {down} down", f"{duration(shape.rtt)} round trip"]
    if shape.jitter:
        words.append(f"{duration(shape.jitter)} jitter")
    if shape.loss:
        bursts = f" in bursts of {shape.burst:g}" if shape.burst > 1 else ""
        words.append(f"{shape.loss * 100:g}% loss{bursts}")
    if shape.reorder:
        words.append(f"{shape.reorder * 100:g}% reordered")
    if shape.duplicate:
        words.append(f"{shape.duplicate * 100:g}% duplicated")
    if shape.queue != LinkShape.queue:
        words.append(f"{duration(shape.queue)} queue")
    if shape.policed:
        words.append("policed")
    if shape.mtu != LinkShape.mtu:
        words.append(f"MTU {shape.mtu}")
    return ", ".join(words)


def arrival(group: Group) -> str:
    start = duration(group.start)
    if group.arrival_rate:
        return f"{group.arrival_rate:g} a second from {start} (Poisson)"
    return f"from {start} to {duration(group.start + group.spread)}" if group.spread else f"at {start}"


def stay(group: Group) -> str:
    done = group.leaves_when_done and group.role is Role.FETCHER
    if not group.lifetime:
        return "until done" if done else "no limit"
    words = _lengths(group.lifetime) + (" or until done" if done else "")
    if group.rejoin is Rejoin.NEVER:
        return f"{words}; never returns"
    work = f" {group.rejoin.replace('-', ' its ')}" if group.role is Role.FETCHER else ""
    return f"{words}; returns{work} after {_lengths(group.downtime)}"


def _lengths(lengths: Lengths) -> str:
    if isinstance(lengths, Weibull):
        shape = "" if lengths.shape == 1 else f" (Weibull, shape {lengths.shape:g})"
        return f"{duration(lengths.mean)} on average{shape}"
    shortest, longest = duration(min(lengths.lengths)), duration(max(lengths.lengths))
    return shortest if shortest == longest else f"{shortest} to {longest} (trace)"
