"""`p2pfountain discard`: delete a scattered share."""

from pathlib import Path
from typing import Any

import click

from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, note
from p2pfountain.errors import NoProgressError
from p2pfountain.units import format_count, format_size, some_of


@click.command()
@common.link_argument
@common.node_options("Another node that may hold it")
@common.key_option(required=True)
@common.client_options
def discard(
    link: str,
    nodes: tuple[str, ...],
    node_list: Path | None,
    cluster_key: Path,
    as_json: bool,
    **network: Any,
) -> None:
    """Delete scattered data from its nodes, for good.

    Exits with 3 if a node that may hold some of it does not answer.
    """
    from p2pfountain.files.cluster_key import read_key
    from p2pfountain.formats.link import read_link

    wanted, named, key = read_link(link), common.all_nodes(nodes, node_list), read_key(cluster_key)
    result = common.call(lambda client: client.discard(wanted, named, key), **network)
    if as_json:
        emit("discarded", nodes=result.nodes, freed_bytes=result.freed_bytes, left=result.left)
    elif result.nodes:
        note(f"Deleted {format_size(result.freed_bytes)} from {format_count(result.nodes, 'node')}.")
    else:
        note("None of the nodes that answer holds it.")
    if result.failures:
        raise type(result.failures[0])(f"not all of it is deleted: {result.failures[0]}")
    if result.left:
        raise NoProgressError(
            f"some of it may be left on {some_of(result.left)}: no answer from there. "
            "Run this again when it is back, and name it with --node."
        )
