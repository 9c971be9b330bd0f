"""A share's health: what is missing or damaged, and how many more nodes each level can lose."""

from typing import NamedTuple

from p2pfountain.formats.address import Address
from p2pfountain.runtime import bits
from p2pfountain.storage.rpc.remote import Remote
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.margin import margin
from p2pfountain.storage.scatter.record import Record
from p2pfountain.storage.scatter.scheme import Scheme

_WORST_STRIPES = 4  # the others are only asked whether they decode


class Health(NamedTuple):
    record: Record
    shards: dict[Remote, int]  # of the nodes that hold any
    damaged: dict[Remote, int]  # blocks, over all stripes
    missing: int  # shards that no node holds
    silent: list[Address]
    stored_bytes: int
    margins: list[int | None]  # how many more nodes each level can lose; None if it is lost

    @property
    def lost(self) -> list[int]:
        return [level for level, spare in enumerate(self.margins) if spare is None]


async def assess(holders: Holders) -> Health:
    """The health of the share, from what `holders.survey()` found."""
    record, shape = holders.record, holders.record.shape
    held = {node: own for node in holders.nodes if (own := holders.shards(node))}
    silent = holders.missed
    patterns = {
        tuple(own & ~damage.get(node, 0) for node, own in held.items()) for damage in holders.damage.values()
    }
    margins = await holders.tasks.work(
        lambda: _margins(holders.scheme, patterns or {tuple(held.values())}), long=True
    )
    return Health(
        record,
        held,
        {node: sum(damage.get(node, 0).bit_count() for damage in holders.damage.values()) for node in held},
        holders.scheme.shards - bits.union(held.values()).bit_count(),
        silent,
        shape.stored_bytes(held.values(), len(holders.encoded)),
        margins,
    )


def _margins(scheme: Scheme, patterns: set[tuple[int, ...]]) -> list[int | None]:
    """Each level's margin in its worst stripe. A pattern is the nodes' intact shards in some stripe."""
    margins: list[int | None] = []
    for level in scheme.shape.levels:
        worst = sorted(patterns, key=lambda held: (scheme.slack(bits.union(held), level), held))
        found = [margin(scheme, held, level) for held in worst[:_WORST_STRIPES]]
        lost = None in found or any(margin(scheme, held, level, 0) is None for held in worst[_WORST_STRIPES:])
        margins.append(None if lost else min(spare or 0 for spare in found))
    return margins
