"""`p2pfountain repair`: restore a scattered share's redundancy."""

from pathlib import Path
from typing import Any

import click

from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, note, say
from p2pfountain.units import format_count, format_size


@click.command()
@common.link_argument
@common.node_options("A new node to store on")
@common.key_option(required=True)
@common.client_options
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
    from p2pfountain.files.cluster_key import read_key
    from p2pfountain.formats.link import read_link

    wanted, named, key = read_link(link), common.all_nodes(nodes, node_list), read_key(cluster_key)
    with common.reporter("repairing", as_json) as report:
        fresh, result = common.call(lambda client: client.repair(wanted, named, key, report), **network)
    after = result.health
    size = after.record.shape.block_size
    if as_json:
        counts = {
            "blocks_read": result.blocks_read,
            "blocks_written": result.blocks_written,
            "block_size": size,
        }
        emit("repaired", link=str(fresh), **counts, **common.health_keys(after))
    else:
        if result.blocks_written:
            written, read = (
                format_count(result.blocks_written, "block"),
                format_size(result.blocks_read * size),
            )
            note(f"Made {written} ({format_size(result.blocks_written * size)}) again, from {read} read.")
        elif not after.lost and not result.failures:
            note("Nothing needed repair.")
        for line in common.level_lines(after.record, after.margins, len(after.shards)):
            note(line)
        say(f"p2pfountain fetch {fresh}")
    common.check_levels(after)
    if result.failures:
        first = result.failures[0]
        raise type(first)(f"the repair is not complete: {first} Then run it again.")
