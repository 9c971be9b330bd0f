"""`p2pfountain seed`: serve files and folders."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from p2pfountain.cli import options
from p2pfountain.cli.exits import Terminated
from p2pfountain.cli.output import emit, json_option, note, say
from p2pfountain.cli.progress import Meter
from p2pfountain.errors import InputError, StorageError

if TYPE_CHECKING:
    from p2pfountain.node import Node

# Scripts that seed small shares see nothing before `ready`.
_FIRST_EVENT_SECONDS = 1.0
_EVENT_GAP_SECONDS = 0.25


@click.command()
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="PATH...")
@options.source_options
@options.listen_option
@options.upload_limit_option
@options.discovery_options
@options.state_option
@json_option
def seed(
    paths: tuple[Path, ...],
    exclude: tuple[str, ...],
    preserve: bool,
    listen: str | None,
    upload_limit: int | None,
    lan: bool,
    dht: bool,
    dht_bootstrap: tuple[str, ...],
    state: Path | None,
    as_json: bool,
) -> None:
    """Serve files or folders in place, until stopped.

    Prints a `p2pfountain fetch` line for each PATH. Anyone who has that line can download it.
    """
    options.check_bootstrap(dht, dht_bootstrap)

    from p2pfountain.cli.running import run
    from p2pfountain.node import Node

    async def serve() -> None:
        async with Node(
            listen,
            state=state or _default_state(),
            upload_limit=upload_limit,
            lan=lan,
            dht=dht,
            dht_bootstrap=dht_bootstrap,
        ) as node:
            for path in paths:
                await _offer(node, path, exclude, preserve, as_json)
            if not as_json:
                note("Press Ctrl-C to stop.")
            await node.serve()

    for path in paths:
        _require(path)
    with contextlib.suppress(Terminated):
        run(serve)


def _default_state() -> Path | None:
    from p2pfountain.files.source.hash_cache import HashCache
    from p2pfountain.files.state import default_path

    try:
        return HashCache(default_path()).state.path
    except StorageError as error:
        note(f"warning: {error} Hashes are not kept.")
        return None


def _hashing_events(path: Path) -> Callable[[int, int], None]:
    due = time.monotonic() + _FIRST_EVENT_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + _EVENT_GAP_SECONDS
            emit("hashing", path=str(path), bytes=done, total=total)

    return report


def _require(path: Path) -> None:
    """Catch a slip in the last path before minutes go into hashing the first."""
    from p2pfountain.formats.text import printable

    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError) as error:
        name = printable(str(path))
        raise InputError(f"cannot seed {name}: no such file or folder. Check the path.") from error
    except OSError:
        return  # Seeding it will say what is wrong.


async def _offer(node: "Node", path: Path, exclude: tuple[str, ...], preserve: bool, as_json: bool) -> None:
    from p2pfountain.formats.text import printable

    if as_json:
        share = await node.seed(path, _hashing_events(path), exclude=exclude, preserve=preserve)
        emit("ready", listen=node.addresses, id=share.id, link=share.link)
        return
    with Meter("hashing") as meter:
        share = await node.seed(
            path,
            lambda done, total: meter.update(done, total) if total else None,
            exclude=exclude,
            preserve=preserve,
        )
    note(f"Seeding {printable(str(path))}. On the other machine, run:")
    say(f"p2pfountain fetch {share.link}")
