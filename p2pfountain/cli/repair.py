"""`p2pfountain repair`: restore a scattered share's redundancy."""

from pathlib import Path
from typing import Any

import click

from p2pfountain.cli import storage
from p2pfountain.cli.output import emit, note, say
from p2pfountain.units import format_count, format_size


@click.command()
@storage.link_argument
@storage.node_options("A new node to store on")
@storage.key_option(required=True)
@storage.client_options
def repair(
    link: str,
    nodes: tuple[str, ...],
    node_list: Path | None,
    cluster_key: Path,
    as_json: bool,
    **network: Any,
) -> None:
    """Make lost and damaged blocks again, on the living nodes.

    Prints the link with the addresses of today's nodes. An old link works while any node that it names does.
    """
    from p2pfountain.content.cluster_key import read_key
    from p2pfountain.content.link import read_link

    wanted, named, key = read_link(link), storage.all_nodes(nodes, node_list), read_key(cluster_key)
    with storage.reporter("repairing", as_json) as report:
        fresh, result = storage.call(lambda client: client.repair(wanted, named, key, report), **network)
    after = result.health
    size = after.record.shape.block_size
    if as_json:
        counts = {
            "blocks_read": result.blocks_read,
            "blocks_written": result.blocks_written,
            "block_size": size,
        }
        emit("repaired", link=str(fresh), **counts, **storage.health_keys(after))
    else:
        if result.blocks_written:
            written, read = (
                format_count(result.blocks_written, "block"),
                format_size(result.blocks_read * size),
            )
            note(f"Made {written} ({format_size(result.blocks_written * size)}) again, from {read} read.")
        elif not after.lost and not result.failures:
            note("Nothing needed repair.")
        for line in storage.level_lines(after.record, after.margins, len(after.places)):
            note(line)
        say(f"p2pfountain fetch {fresh}")
    storage.check_levels(after)
    if result.failures:
        first = result.failures[0]
        raise type(first)(f"the repair is not complete: {first} Then run it again.")
