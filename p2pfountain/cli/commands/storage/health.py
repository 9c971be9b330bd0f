"""`p2pfountain health`: how much more loss a scattered share survives."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, say

if TYPE_CHECKING:
    from p2pfountain.storage.scatter.health import Health


@click.command()
@common.link_argument
@common.node_options("Another node that may hold it")
@common.key_option(required=False, more=" The link is enough without it.")
@common.client_options
def health(
    link: str,
    nodes: tuple[str, ...],
    node_list: Path | None,
    cluster_key: Path | None,
    as_json: bool,
    **network: Any,
) -> None:
    """Say how many more nodes scattered data can lose.

    Each node checks every block that it holds. Exits with 5 if some levels are lost, and with 3 if all are.
    """
    from p2pfountain.files.cluster_key import read_key
    from p2pfountain.formats.link import read_link

    wanted, named = read_link(link), common.all_nodes(nodes, node_list)
    key = read_key(cluster_key) if cluster_key else None
    found = common.call(lambda client: client.health(wanted, named, key), **network)
    if as_json:
        emit("health", **common.health_keys(found))
    else:
        say("\n".join(_lines(found)))
    common.check_levels(found)


def _lines(found: "Health") -> Iterator[str]:
    from p2pfountain.formats.address import join_address

    record, stripes = found.record, found.record.shape.stripes
    rows = [
        (str(node), f"{own.bit_count() * stripes:,}", f"{found.damaged[node]:,}")
        for node, own in found.shards.items()
    ]
    rows += [(join_address(*address), "no answer", "") for address in found.silent]
    width = max(len(row[0]) for row in [*rows, ("NODE",)])
    for address, blocks, damaged in [("NODE", "BLOCKS", "DAMAGED"), *rows]:
        yield f"{address:<{width}}  {blocks:>10}  {damaged:>8}".rstrip()
    yield ""
    yield f"Stored: {common.summary(record, found.stored_bytes, len(found.shards))}."
    yield from common.level_lines(record, found.margins, len(found.shards))
    if (lacking := found.missing * stripes + sum(found.damaged.values())) and not found.lost:
        total = sum(record.shape.shards) * stripes
        yield f"Missing or damaged: {lacking:,} of {total:,} blocks. `p2pfountain repair` makes them again."
