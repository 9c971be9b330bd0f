"""Reading a plan from TOML. docs/guide/deposits.md lists the keys."""

import math
import re
from pathlib import Path

from p2pfountain.codes.priority.levels import MAX_RECEIVED
from p2pfountain.errors import InputError
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.formats.settings import Table, load_settings
from p2pfountain.formats.text import printable, quoted
from p2pfountain.storage.deposits.plan import Plan, Producer
from p2pfountain.storage.scatter.choices import MAX_LEVELS
from p2pfountain.storage.server.folding import MAX_BLOCKS, MAX_SLOT_SIZE
from p2pfountain.units import format_size

PLAN_VERSION = 1
MOST_NODES = 4096
MOST_BYTES = 256 << 20  # of all producers together, which a collector holds several times over
_USUAL_BLOCKS = 256  # enough for the fractions of the levels to be met closely
_KEYS = (
    "version", "name", "nodes", "cluster_key", "code", "redundancy", "block_size", "sparse", "slot",
    "producer", "wish",
)  # fmt: skip
# A producer's name becomes a file's.
_NAME = re.compile(r"\w[\w.@+-]{0,63}")


def read_plan(path: Path) -> Plan:
    table = load_settings(path)
    table.check_version(PLAN_VERSION)
    table.allow(*_KEYS)
    producers = _producers(table)
    name, nodes = _name(table, "sensors"), _nodes(table)
    total, largest = (
        sum(producer.size for producer in producers),
        max(producer.size for producer in producers),
    )
    if total > MOST_BYTES:
        raise table.mistake(
            "producer",
            f"sizes add up to {format_size(total)}, and the limit is {format_size(MOST_BYTES)}. "
            "Use shorter slots.",
        )
    block_size = (
        table.size("block_size") if "block_size" in table else min(-(-total // _USUAL_BLOCKS), largest)
    )
    if not block_size:
        raise table.mistake("block_size", 'cannot be 0. Write a size, such as "1K", or leave it out.')
    blocks, levels = sum(-(-producer.size // block_size) for producer in producers), producers[-1].level + 1
    if blocks > MAX_BLOCKS:
        raise table.mistake(
            "block_size",
            f"of {block_size:,} makes {blocks:,} blocks, and the limit is {MAX_BLOCKS:,}. Raise it.",
        )
    shards = round(blocks * (table.number("redundancy", 2, 16) or 2))
    if (-(-shards // len(nodes)) + levels) * block_size > MAX_SLOT_SIZE:
        raise table.mistake(
            "nodes",
            f"would each keep over {format_size(MAX_SLOT_SIZE)} of a slot. Add nodes, or lower the sizes.",
        )
    code = table.choice("code", ("plc", "slc", "rlc")) or "plc"
    wishes = tuple(_wish(wish, shards, len(nodes), levels) for wish in table.tables("wish"))
    plan = Plan(
        name, nodes, producers, block_size, shards, code, distribution=(), densities=(),
        slot_seconds=table.seconds("slot", 1) or Plan.slot_seconds, cluster_key=table.path("cluster_key"),
        wishes=wishes, sparse=table.flag("sparse") is not False,
    )  # fmt: skip
    try:
        return plan.designed()
    except InputError as error:
        raise InputError(
            f"{printable(str(path))}: "
            f"{'the wishes cannot be met with' if wishes else 'no code suits'} "
            f"{blocks:,} blocks in {shards:,} shards: {error}."
        ) from None


def _name(table: Table, example: str) -> str:
    if (name := table.text("name")) is None:
        raise table.mistake("name", f'is missing. Give one, such as "{example}".')
    if not _NAME.fullmatch(name):
        raise table.mistake(
            "name",
            f"cannot be {quoted(name)}. Write up to 64 letters, digits and . "
            "_ - + @, with a letter or digit first.",
        )
    return name


def _nodes(table: Table) -> tuple[str, ...]:
    nodes: dict[str, None] = {}
    for text in table.texts("nodes") or ():
        try:
            host, port = split_address(text)
        except InputError as error:
            raise table.mistake("nodes", f"is wrong: {error}") from None
        if not port or (node := join_address(host.lower() if "%" not in host else host, port)) in nodes:
            raise table.mistake(
                "nodes",
                f"has {quoted(text)} {'twice. Name it once' if port else 'with port 0. Give its real port'}.",
            )
        nodes[node] = None
    if not 2 <= len(nodes) <= MOST_NODES:
        raise table.mistake(
            "nodes",
            f'names {len(nodes):,}. List from 2 to {MOST_NODES:,}, such as ["alpha:7000", "beta:7000"].',
        )
    return tuple(nodes)


def _producers(table: Table) -> tuple[Producer, ...]:
    producers: dict[str, Producer] = {}
    for entry in table.tables("producer"):
        entry.allow("name", "level", "size", above=_KEYS)
        name = _name(entry, "north")
        if name.lower() in producers:
            raise entry.mistake("name", f"is {quoted(name)}, like an earlier producer's. Give each its own.")
        if not (size := entry.size("size")):
            raise entry.mistake(
                "size", 'is missing or 0. Give the most that it deposits in a slot, such as "64K".'
            )
        producers[name.lower()] = Producer(name, (entry.whole("level", 1, MAX_LEVELS) or 1) - 1, size)
    if not 1 <= len(producers) <= MAX_BLOCKS:
        raise table.mistake(
            "producer",
            f"is given {len(producers):,} times. "
            f"Write from 1 to {MAX_BLOCKS:,} of [[producer]], each with a name and a size.",
        )
    used = {producer.level for producer in producers.values()}
    if unused := set(range(max(used))) - used:
        raise table.mistake(
            "producer", f"has none of level {min(unused) + 1}. Number the levels from 1, with no gaps."
        )
    return tuple(sorted(producers.values(), key=lambda producer: producer.level))


def _wish(wish: Table, shards: int, nodes: int, levels: int) -> tuple[int, int]:
    wish.allow("nodes", "blocks", "levels", above=_KEYS)
    wish.at_most_one("nodes", "blocks")
    count = wish.whole("nodes", 1, nodes)
    blocks = (
        max(1, math.floor(shards * count / nodes))
        if count
        else wish.whole("blocks", 1, min(shards, MAX_RECEIVED))
    )
    wanted = wish.whole("levels", 1, levels)
    if not blocks or not wanted:
        raise wish.mistake(
            "levels" if blocks else "nodes",
            "is missing. A wish says how many nodes, or blocks, should decode how many levels.",
        )
    return blocks, wanted
