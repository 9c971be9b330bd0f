"""Reads a scenario that has a [storage] table. docs/reference/scenarios-storage.md has the format."""

from pathlib import Path

from p2pfountain.formats.settings import Table
from p2pfountain.formats.text import printable, quoted
from p2pfountain.sim.scenario_parts import TOP, given, read_link, read_name, read_seed
from p2pfountain.sim.storage.scenario import Level, StorageScenario
from p2pfountain.sim.swarm.scenario import DEFAULT_LINK
from p2pfountain.storage.scatter import choices

_TOP = ("version", "name", "size", "patience", "random_seed")
_MOST_TRIALS, _MOST_ROUNDS = 1000, 100


def read_storage(top: Table, path: Path) -> StorageScenario:
    for key in (*TOP, "links", "group", "partition"):
        if key in top and key not in _TOP:
            raise top.mistake(key, "is for a swarm, and cannot go with [storage]. Remove one of them.")
    top.allow(*_TOP, "link", "storage", "level")
    table = top.table("storage")
    table.allow("nodes", "code", "redundancy", "trials", "rounds", "turnover", "repair", above=_TOP)
    nodes = table.whole("nodes", choices.LEAST_NODES, choices.MOST_NODES)
    if nodes is None:
        advice = f"Write a number from {choices.LEAST_NODES} to {choices.MOST_NODES} under [storage]."
        raise table.mistake("nodes", f"is missing. {advice}")
    levels = _levels(top)
    code = table.choice("code", choices.CODES) or ("plc" if levels[1:] else "online")
    if levels[1:] and code not in choices.PRIORITY_CODES:
        raise table.mistake("code", f"is '{code}', which has one level. Write 'plc' or 'slc' for several.")
    scenario = StorageScenario(
        name=read_name(top) or printable(path.stem),
        levels=levels,
        nodes=nodes,
        code=code,
        link=read_link(top.table("link"), DEFAULT_LINK),
        origin=printable(str(path)),
        **given(
            redundancy=table.number("redundancy", choices.LEAST_REDUNDANCY, choices.MOST_REDUNDANCY),
            trials=table.whole("trials", 1, _MOST_TRIALS),
            rounds=table.whole("rounds", 0, _MOST_ROUNDS),
            turnover=table.fraction("turnover"),
            repair=table.flag("repair"),
            patience=top.seconds("patience", 0.1),
            random_seed=read_seed(top),
        ),
    )
    for key in ("turnover", "repair"):
        if key in table and not scenario.rounds:
            raise table.mistake(key, "has no effect without rounds. Add rounds = 5, or remove it.")
    if scenario.rounds and not 0 < scenario.replaced < nodes:
        raise table.mistake(
            "turnover",
            f"would replace {scenario.replaced} of the {nodes} nodes. "
            f'Write a fraction from "{100 / nodes:.3g}%" to "{100 - 100 / nodes:.3g}%".',
        )
    return scenario


def _levels(top: Table) -> tuple[Level, ...]:
    top.at_most_one("size", "level")
    tables = top.tables("level")
    if not tables:
        return (Level("the data", _size(top, 'Write size = "1M", or a [[level]] for each priority level.')),)
    if len(tables) > choices.MAX_LEVELS:
        raise top.mistake("level", f"is given {len(tables)} times. The most is {choices.MAX_LEVELS}.")
    levels: dict[str, Level] = {}
    for number, table in enumerate(tables, 1):
        table.allow("name", "size", above=_TOP)
        name = read_name(table) or f"level {number}"
        if name in levels:
            raise table.mistake("name", f"repeats {quoted(name)}. Give each level a name of its own.")
        levels[name] = Level(name, _size(table, 'Write one such as size = "1M".'))
    return tuple(levels.values())


def _size(table: Table, advice: str) -> int:
    size = table.size("size")
    if not size:
        raise table.mistake("size", f"{'is missing' if size is None else 'cannot be 0'}. {advice}")
    return size
