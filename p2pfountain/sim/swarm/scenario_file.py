"""Reads and checks a swarm scenario's TOML. docs/reference/scenarios.md has the format."""

import math
from pathlib import Path
from statistics import fmean

from p2pfountain.formats.settings import Table, suggestion
from p2pfountain.formats.text import printable, quoted
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.sim.scenario_parts import TOP, given, read_link, read_name, read_seed, size_of
from p2pfountain.sim.swarm.scenario import (
    DEFAULT_LINK,
    Group,
    Lengths,
    Lie,
    Partition,
    Rejoin,
    Role,
    Scenario,
    Trace,
    Weibull,
)
from p2pfountain.sim.swarm.traces import load_trace

_MOST_PEERS = 10_000
_SHORTEST_MEAN = 0.01  # below this a run would do nothing but start and stop peers


def read_swarm(top: Table, path: Path) -> Scenario:
    """Build a swarm scenario from the top table of the file at `path`."""
    top.allow(*TOP, "link", "links", "group", "partition", "storage")
    default = read_link(top.table("link"), DEFAULT_LINK)
    links = {name: read_link(table, default) for name, table in top.named_tables("links").items()}
    groups = _groups(top, default, links)
    top.at_most_one("size", "file")
    size = top.read("file", size_of) if "file" in top else top.size("size")
    if size is None:
        raise top.mistake("size", 'is missing. Write size = "16M" for random bytes, or file = "PATH".')
    return Scenario(
        name=read_name(top) or printable(path.stem),
        size=size,
        groups=groups,
        file=top.path("file"),
        partitions=tuple(_partition(table, [g.name for g in groups]) for table in top.tables("partition")),
        **given(
            seeders_leave_after=top.number("seeders_leave_after", 0, 1e6),
            patience=top.seconds("patience", 0.1),
            time_limit=top.seconds("time_limit", 0.1),
            random_seed=read_seed(top),
            payloads=top.flag("payloads"),
        ),
    )


def _groups(top: Table, default: LinkShape, links: dict[str, LinkShape]) -> tuple[Group, ...]:
    groups: dict[str, Group] = {}
    peers = 0
    for table in top.tables("group"):
        group = _group(table, default, links)
        if group.name in groups:
            raise table.mistake("name", f"repeats {quoted(group.name)}. Give each group a name of its own.")
        groups[group.name] = group
        if (peers := peers + group.count) > _MOST_PEERS:
            raise table.mistake("count", f"makes {peers:,} peers in all. The most is {_MOST_PEERS:,}.")
    # Results are kept by peer name, and the members of a group are named "NAME 1", "NAME 2" and so on.
    numbered = {f"{g.name} {n + 1}" for g in groups.values() if g.count > 1 for n in range(g.count)}
    for table, group in zip(top.tables("group"), groups.values(), strict=True):
        if group.name in numbered:
            raise table.mistake("name", f"is {quoted(group.name)}, a peer of another group. Choose another.")
    if not any(group.role is Role.FETCHER and not group.lie for group in groups.values()):
        raise top.mistake("group", 'has no honest fetcher. Add a [[group]] with role = "fetcher" and no lie.')
    return tuple(groups.values())


def _group(table: Table, default: LinkShape, links: dict[str, LinkShape]) -> Group:
    table.allow(
        "name",
        "role",
        "count",
        "link",
        "start",
        "spread",
        "arrival_rate",
        "lifetime",
        "downtime",
        "rejoin",
        "leaves_when_done",
        "lie",
        above=TOP,
    )
    role = table.choice("role", Role)
    if role is None:
        raise table.mistake("role", 'is missing. Write role = "seeder" or role = "fetcher".')
    table.at_most_one("spread", "arrival_rate")
    group = Group(
        name=read_name(table) or role.value,
        role=role,
        link=_link_of_group(table, default, links),
        **given(
            count=table.whole("count", 1, _MOST_PEERS),
            start=table.seconds("start"),
            spread=table.seconds("spread"),
            arrival_rate=table.number("arrival_rate", 1e-6, 1e6),
            lifetime=_lengths(table, "lifetime"),
            downtime=_lengths(table, "downtime"),
            rejoin=table.choice("rejoin", Rejoin),
            leaves_when_done=table.flag("leaves_when_done"),
            lie=table.choice("lie", Lie),
        ),
    )
    for key in ("downtime", "rejoin"):
        if key in table and not group.lifetime:
            raise table.mistake(key, "has no effect, because nobody leaves. Add a lifetime, or remove it.")
    if "downtime" in table and group.rejoin is Rejoin.NEVER:
        raise table.mistake("downtime", 'has no effect with rejoin = "never". Remove one of them.')
    if role is Role.SEEDER and group.leaves_when_done:
        raise table.mistake("leaves_when_done", "is for fetchers. Use lifetime or seeders_leave_after.")
    if role is Role.SEEDER and group.rejoin is Rejoin.WITHOUT_WORK:
        raise table.mistake("rejoin", "cannot be 'without-work' for a seeder. Write 'with-work' or 'never'.")
    return group


def _link_of_group(table: Table, default: LinkShape, links: dict[str, LinkShape]) -> LinkShape:
    if "link" not in table or table.is_table("link"):
        return read_link(table.table("link"), default)
    if not links:
        raise table.mistake("link", 'must name a [links.NAME] table, or be one: { rate = "20Mbit" }.')
    return links[table.choice("link", links) or ""]


def _lengths(group: Table, key: str) -> Lengths | None:
    if not group.is_table(key):
        mean = group.seconds(key, _SHORTEST_MEAN)
        return Weibull(mean) if mean else None
    table = group.table(key)
    table.allow("mean", "shape", "fixed", "trace", "column")
    table.at_most_one("mean", "fixed", "trace")
    for extra, needed in (("shape", "mean"), ("column", "trace")):
        if extra in table and needed not in table:
            raise table.mistake(extra, f"goes only with {needed}. Add that, or remove it.")
    if mean := table.seconds("mean", _SHORTEST_MEAN):
        return Weibull(mean, **given(shape=table.number("shape", 0.1, 100)))
    if fixed := table.seconds("fixed", _SHORTEST_MEAN):
        return Trace((fixed,))
    column = table.text("column") if table.is_text("column") else table.whole("column", 1, 10_000)
    trace = table.read("trace", lambda path: load_trace(path, column))
    if trace is None:
        raise group.mistake(key, "is empty. Give it one of mean, fixed and trace.")
    if fmean(trace.lengths) < _SHORTEST_MEAN:
        raise table.mistake("trace", f"has lengths that are too short. The least mean is {_SHORTEST_MEAN} s.")
    return trace


def _partition(table: Table, names: list[str]) -> Partition:
    table.allow("groups", "start", "end", above=TOP)
    groups = table.texts("groups") or []
    allowed = f"List some, but not all, of {', '.join(map(quoted, names))}."
    for name in groups:
        if name not in names:
            hint = suggestion(name, names)
            raise table.mistake("groups", f"has {quoted(name)}, which is no group. {hint}{allowed}")
    if not 0 < len(set(groups)) < len(names):
        raise table.mistake("groups", f"cuts nobody off. {allowed}")
    start, end = table.seconds("start") or 0.0, table.seconds("end")
    if end is not None and end <= start:
        raise table.mistake("end", f"must be after the start, {start:g} s. Leave it out for no end.")
    return Partition(frozenset(groups), start, math.inf if end is None else end)
