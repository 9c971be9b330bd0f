"""`p2pfountain add`: give the running node a path to seed or a link to mirror."""

import os
import re
from pathlib import Path

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option, note, say
from p2pfountain.errors import InputError

# Loose, so that a mistyped link is reported as a link and a mistyped path as a path.
_LINK = re.compile(r"p2pfountain:|\bpfs?\d[a-z0-9]{8}", re.IGNORECASE)
_STARTUP_WAIT = 3.0  # seconds, so that `p2pfountain node & p2pfountain add ...` works


@click.command()
@click.argument("what", metavar="PATH_OR_LINK", shell_complete=options.PATH.shell_complete)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="PATH",
    help="The mirror's path.  [default: the node's choice]",
)
@click.option("--peer", "peers", multiple=True, metavar="HOST:PORT", help="Another source. Repeatable.")
@options.state_option
@json_option
def add(what: str, output: Path | None, peers: tuple[str, ...], state: Path | None, as_json: bool) -> None:
    """Have the running node seed a path or mirror a link.

    A path is seeded in place, and its link is printed. A link is fetched, however long that takes, and
    then seeded. To mirror the link in a text file, give -o or --peer, or run `add - < FILE`.
    """
    from p2pfountain.formats.link import read_link
    from p2pfountain.formats.text import printable
    from p2pfountain.node.daemon.control import ask

    if not what:
        raise InputError("cannot add an empty path. Give a path or a link.")
    is_link = what == "-" or (not os.path.lexists(what) and _LINK.search(what))
    if not (is_link or output or peers):
        share = ask(state, "add", patience=None, wait=_STARTUP_WAIT, path=str(options.absolute(what)))[
            "share"
        ]
    else:
        link, place = str(read_link(what)), output and str(options.absolute(output))
        share = ask(state, "mirror", patience=None, wait=_STARTUP_WAIT, link=link, output=place, peers=peers)[
            "share"
        ]
    if share["error"]:
        note(f"warning: {share['error']} The node keeps trying.")
    if as_json:
        emit("added", **share)
    elif share["mirror"]:
        note(f"Mirroring to {printable(share['path'])}. Follow it with `p2pfountain status --watch`.")
    else:
        note(f"Seeding {printable(share['path'])}. Its link:")
        say(share["link"])
