"""`p2pfountain status`: what the running node is doing."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option, on_terminal, say
from p2pfountain.units import format_count, format_duration, format_rate, format_size

_Status = dict[str, Any]
_REFRESH = 1.0


@click.command()
@click.option("--watch", is_flag=True, help="Show it again every second, until Ctrl-C.")
@click.option("--links", is_flag=True, help="Show each share's link too.")
@options.state_option
@json_option
def status(watch: bool, links: bool, state: Path | None, as_json: bool) -> None:
    """Show the running node's shares."""
    if watch and not as_json and on_terminal() and sys.stdout.isatty():
        _show_live(state, links)
    for now, before in _samples(state):
        if as_json:
            emit("status", **now)
        else:
            say("\n".join(_lines(now, before, links)))
        if not watch:
            return


def _samples(state: Path | None) -> Iterator[tuple[_Status, _Status | None]]:
    from p2pfountain.node.daemon.control import ask

    before = None
    while True:
        now = ask(state, "status")
        yield now, before
        before = now
        time.sleep(_REFRESH)


def _show_live(state: Path | None, links: bool) -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False, screen=True) as live:
        for now, before in _samples(state):
            lines, height = list(_lines(now, before, links)), live.console.height
            if len(lines) > height:
                lines[height - 1 :] = [f"... {len(lines) - height + 1:,} more lines"]
            live.update(Text("\n".join(lines), no_wrap=True, overflow="ellipsis"), refresh=True)


def _lines(now: _Status, before: _Status | None, links: bool) -> Iterator[str]:
    from p2pfountain.formats.text import printable
    from p2pfountain.kernels.sizes import BLOCK_SIZE
    from p2pfountain.node.daemon.logs import SHORT_ID

    def traffic(key: str) -> str:
        total = format_size(now[key] * BLOCK_SIZE)
        if not before or (seconds := now["seconds"] - before["seconds"]) <= 0:
            return total
        return f"{total} ({format_rate((now[key] - before[key]) * BLOCK_SIZE / seconds)})"

    shares = now["shares"]
    states = ", ".join(f"{n:,} {state}" for state, n in Counter(s["state"] for s in shares).most_common())
    yield f"Listening on {', '.join(now['listen'])} for {format_duration(now['seconds'])}."
    yield f"Sent {traffic('blocks_sent')}, received {traffic('blocks_received')}."
    if now["storage"]:
        yield from _stored_lines(now["storage"], links)
    if not shares:
        yield "No shares. Add one with `p2pfountain add PATH_OR_LINK`."
        return
    yield f"{format_count(len(shares), 'share')}: {states}."
    yield ""
    row = "{:<11}  {:<13} {:>10} {:>5} {:>10}  {}".format
    yield row("ID", "STATE", "SIZE", "PEERS", "SENT", "PATH")
    # What needs attention comes first, where a short screen still shows it.
    for share in sorted(shares, key=lambda s: (not s["error"], s["state"] == "seeding", not s["peers"])):
        state, total = share["state"], share["total"]
        if state in ("hashing", "fetching") and total:
            state += f" {100 * share['bytes'] // total}%"
        size, sent = format_size(total) if total else "-", format_size(share["blocks_sent"] * BLOCK_SIZE)
        yield row(
            (share["id"] or "-")[:SHORT_ID], state, size, share["peers"], sent, printable(share["path"])
        )
        if share["error"]:
            yield f"  {printable(share['error'])}"
        if links and share["link"]:
            yield f"  {share['link']}"


def _stored_lines(stored: _Status, links: bool) -> Iterator[str]:
    from p2pfountain.formats.text import printable
    from p2pfountain.node.daemon.logs import SHORT_ID

    shares, slots = (
        format_count(len(stored["scattered"]), "scattered share"),
        format_count(stored["slots"], "slot"),
    )
    yield f"Keeping {shares} and {slots}: {format_size(stored['used'])} of {format_size(stored['quota'])}."
    for share in stored["scattered"]:
        shown = share["id"] if links else share["id"][:SHORT_ID]
        yield f"  {shown}  {format_size(share['bytes']):>10}  {printable(share['name'])}"
