"""`p2pfountain remove`: take a share from the running node."""

import os
import re
from pathlib import Path

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option, note
from p2pfountain.errors import InputError


@click.command()
@click.argument("share", metavar="ID")
@options.state_option
@json_option
def remove(share: str, state: Path | None, as_json: bool) -> None:
    """Have the running node stop serving a share.

    ID is an id, a link, or as much of an id's start as tells it apart. No file is deleted.
    """
    from p2pfountain.formats.link import read_link
    from p2pfountain.formats.text import printable
    from p2pfountain.node.daemon.control import ask

    prefix = share.strip().rstrip(".").lower()
    if not re.fullmatch(r"[a-z0-9]+", prefix) or (not prefix.startswith("pf") and os.path.isfile(share)):
        prefix = read_link(share).bare
    if prefix.startswith("pfs"):
        raise InputError(
            "cannot remove a scattered share from one node. Delete it with `p2pfountain discard`."
        )
    for removed in ask(state, "remove", id=prefix)["shares"]:
        if as_json:
            emit("removed", id=removed["id"], path=removed["path"])
        else:
            note(f"No longer serving {printable(removed['path'])}. Its files are kept.")
