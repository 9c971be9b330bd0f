"""`p2pfountain scatter`: store a share on a cluster's nodes."""

import os
from pathlib import Path
from typing import Any

import click

from p2pfountain.cli import options
from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, note, say
from p2pfountain.storage.scatter.choices import CODES, LEAST_REDUNDANCY, MOST_REDUNDANCY, PRIORITY_CODES


@click.command()
@click.argument("path", type=options.PATH, metavar="PATH")
@common.node_options("A node to store on")
@common.key_option(required=True)
@click.option(
    "--code", type=click.Choice(CODES), help="The erasure code.  [default: online; with --priority, plc]"
)
@click.option(
    "--redundancy",
    type=options.between(LEAST_REDUNDANCY, MOST_REDUNDANCY),
    default="2",
    show_default=True,
    metavar="X",
    help="Bytes stored over bytes given.",
)
@click.option(
    "--priority",
    "priorities",
    multiple=True,
    metavar="GLOB",
    help="Files to lose last; repeatable, highest first. The rest is the last level.",
)
@options.source_options
@common.client_options
def scatter(
    path: Path,
    nodes: tuple[str, ...],
    node_list: Path | None,
    cluster_key: Path,
    code: str | None,
    redundancy: float,
    priorities: tuple[str, ...],
    exclude: tuple[str, ...],
    preserve: bool,
    as_json: bool,
    **network: Any,
) -> None:
    """Store a file or folder on many nodes, so that it outlives some of them.

    Prints a `p2pfountain fetch` line, which works with this machine gone. The nodes are started with
    `p2pfountain node --cluster-key FILE --quota SIZE`.
    """
    code = code or ("plc" if priorities else "online")
    if priorities and code not in PRIORITY_CODES:
        raise click.UsageError(f"--priority needs --code plc or slc: {code} treats all bytes alike.")
    if not (named := common.all_nodes(nodes, node_list)):
        raise click.UsageError(
            "Name the nodes to store on, with --node HOST:PORT for each or with --node-list."
        )

    from p2pfountain.files.cluster_key import read_key
    from p2pfountain.files.source.listing import SourceOptions
    from p2pfountain.formats.patterns import Patterns
    from p2pfountain.formats.text import printable
    from p2pfountain.storage.scatter.scatter import ScatterOptions

    key, chosen = read_key(cluster_key), ScatterOptions(code, redundancy, priorities)
    key_file, root = (os.path.realpath(options.absolute(each)) for each in (cluster_key, path))
    taken, inside = SourceOptions(exclude, preserve), Path(key_file).is_relative_to(root)
    if inside and not Patterns(exclude).covers(
        os.fsencode(Path(key_file).relative_to(root).as_posix()), False
    ):
        note(
            f"warning: the cluster key {printable(str(cluster_key))} is part of this share, so whoever has "
            "the link can store and delete. Leave it out with --exclude and scatter again, "
            "unless the link stays private."
        )
    with common.reporter("scattering", as_json) as report:
        link, result = common.call(
            lambda client: client.scatter(path, taken, named, key, chosen, report), **network
        )
    record, count = result.record, len(result.nodes)
    if as_json:
        emit(
            "scattered",
            link=str(link),
            id=link.bare,
            bytes=record.manifest.size,
            stored_bytes=result.stored_bytes,
            code=code,
            nodes=list(map(str, result.nodes)),
            levels=common.level_keys(record, result.margins),
        )
        return
    note(f"Scattered {printable(str(path))}: {common.summary(record, result.stored_bytes, count)}.")
    for line in common.level_lines(record, result.margins, count):
        note(line)
    say(f"p2pfountain fetch {link}")
