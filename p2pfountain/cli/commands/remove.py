"""`p2pfountain remove`: take shares from the running node."""

import contextlib
import os
import re
from pathlib import Path

import click

from p2pfountain.cli import options
from p2pfountain.cli.exits import for_each
from p2pfountain.cli.output import emit, json_option, note
from p2pfountain.errors import InputError


@click.command()
@click.argument(
    "shares", nargs=-1, required=True, metavar="PATH_OR_ID...", shell_complete=options.PATH.shell_complete
)
@options.state_option
@json_option
def remove(shares: tuple[str, ...], state: Path | None, as_json: bool) -> None:
    """Have the running node stop serving shares.

    A path removes the share at that path alone. An id, a link, or as much of an id's start as tells it
    apart, removes every path that has it. No file is deleted.
    """
    from p2pfountain.formats.text import printable
    from p2pfountain.node.daemon.control import ask

    def remove_one(share: str) -> None:
        path = _served_path(share, [each["path"] for each in ask(state, "status")["shares"]])
        reply = ask(state, "remove", path=path) if path else ask(state, "remove", id=_prefix(share))
        for removed in reply["shares"]:
            if as_json:
                emit("removed", id=removed["id"], path=removed["path"])
            else:
                note(f"No longer serving {printable(removed['path'])}. Its files are kept.")

    for_each(shares, remove_one, as_json=as_json)


def _served_path(given: str, served: list[str]) -> str | None:
    """Return the one of the node's paths that `given` names, by whatever spelling. It need not exist."""
    from p2pfountain.formats.names import local

    def in_real_folder(path: str) -> str:
        folder, name = os.path.split(Path(path))
        return os.path.join(os.path.realpath(folder), name)

    for normal in (
        (lambda path: str(Path(path).absolute()), in_real_folder, os.path.realpath) if given else ()
    ):
        with contextlib.suppress(OSError, ValueError):
            wanted = normal(given)
            if found := [path for path in served if normal(local(path)) == wanted]:
                return found[0]
    return None


def _prefix(share: str) -> str:
    """Return the id, or the start of one, that the argument stands for."""
    from p2pfountain.formats.link import read_link
    from p2pfountain.formats.text import quoted

    prefix = share.strip().rstrip(".").lower()
    if not re.fullmatch(r"pf[a-z0-9]*", prefix):
        try:
            prefix = read_link(share).bare
        except InputError:
            if share == "-" or "p2pfountain:" in prefix:
                raise
            raise InputError(
                f"cannot remove {quoted(share)}: no share has that path or id. See `p2pfountain status`."
            ) from None
    if prefix.startswith("pfs"):
        raise InputError(
            "cannot remove a scattered share from one node. Delete it with `p2pfountain discard`."
        )
    return prefix
