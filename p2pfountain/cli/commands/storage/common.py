"""What the commands for stored data have in common."""

import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option
from p2pfountain.cli.progress import Meter
from p2pfountain.errors import InputError, NoProgressError, PartialError
from p2pfountain.units import format_count, format_size

if TYPE_CHECKING:
    from p2pfountain.node.client import Client
    from p2pfountain.storage.deposits.plan import Plan
    from p2pfountain.storage.scatter.health import Health
    from p2pfountain.storage.scatter.record import Record

T = TypeVar("T")
_Command = TypeVar("_Command", bound=Callable[..., object])
_FIRST_EVENT_SECONDS, _EVENT_GAP_SECONDS = 1.0, 0.25

link_argument = click.argument("link", shell_complete=options.PATH.shell_complete)


def key_option(required: bool, more: str = "") -> Callable[[_Command], _Command]:
    return click.option(
        "--cluster-key",
        type=options.PATH,
        required=required,
        metavar="FILE",
        help=f"The key that the nodes run with.{more}",
    )


def node_options(meaning: str) -> Callable[[_Command], _Command]:
    """Adds the arguments `nodes` and `node_list`, for `all_nodes`."""
    one = click.option("--node", "nodes", multiple=True, metavar="HOST:PORT", help=f"{meaning}; repeatable.")
    many = click.option(
        "--node-list", type=options.PATH, metavar="FILE", help="More nodes, one HOST:PORT a line."
    )
    return lambda command: one(many(command))


def all_nodes(nodes: tuple[str, ...], node_list: Path | None) -> list[str]:
    from p2pfountain.formats.address import read_peer_list

    return [*nodes, *(read_peer_list(node_list) if node_list else ())]


def client_options(command: _Command) -> _Command:
    """Adds `as_json`, and the keyword arguments of `call`."""
    return options.timeout_option(
        options.listen_option(options.upload_limit_option(options.state_option(json_option(command))))
    )


def call(
    work: Callable[["Client"], Awaitable[T]],
    *,
    listen: str | None,
    timeout: float,
    state: Path | None,
    upload_limit: int | None,
) -> T:
    from p2pfountain.cli.running import run
    from p2pfountain.node.client import Client
    from p2pfountain.node.operation import despite_pauses

    results: list[T] = []

    async def session() -> None:
        async with Client(listen, timeout, state, upload_limit) as client:
            results.append(await despite_pauses(lambda: work(client)))

    run(session)
    return results[0]


@contextmanager
def reporter(verb: str, as_json: bool) -> Iterator[Callable[[int, int], None]]:
    due = time.monotonic() + _FIRST_EVENT_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        if total and not as_json:
            meter.update(done, total)
        elif total and (now := time.monotonic()) >= due:
            due = now + _EVENT_GAP_SECONDS
            emit("progress", bytes=done, total=total)

    with Meter(verb) as meter:
        yield report


def plan_key(plan: "Plan", given: Path | None) -> bytes:
    from p2pfountain.files.cluster_key import read_key

    if not (path := given or plan.cluster_key):
        raise InputError("no cluster key: give --cluster-key FILE, or put cluster_key in the plan.")
    return read_key(path)


def level_keys(record: "Record", margins: list[int | None]) -> list[dict[str, object]]:
    return [
        {
            "level": level + 1,
            "pattern": name or None,
            "bytes": size,
            "decodable": spare is not None,
            "can_lose": spare,
        }
        for level, (name, size, spare) in enumerate(zip(record.names, record.sizes, margins, strict=True))
    ]


def level_lines(record: "Record", margins: list[int | None], nodes: int) -> Iterator[str]:
    for level, spare in enumerate(margins):
        if spare is None:
            state = "cannot be decoded"
        else:
            state = (
                f"survives the loss of any {spare} of the {nodes} nodes"
                if spare
                else "would not survive the loss of one more node"
            )
        name = record.describe(level)
        yield f"{name[0].upper()}{name[1:]}, {format_size(record.sizes[level])}, {state}."


def health_keys(health: "Health") -> dict[str, object]:
    from p2pfountain.formats.address import join_address

    shape = health.record.shape
    return {
        "code": shape.code,
        "levels": level_keys(health.record, health.margins),
        "nodes": [
            {"address": str(node), "blocks": own.bit_count() * shape.stripes, "damaged": health.damaged[node]}
            for node, own in health.shards.items()
        ],
        "silent": [join_address(*address) for address in health.silent],
        "blocks": sum(shape.shards) * shape.stripes,
        "missing_blocks": health.missing * shape.stripes,
        "damaged_blocks": sum(health.damaged.values()),
        "stored_bytes": health.stored_bytes,
    }


def summary(record: "Record", stored: int, nodes: int) -> str:
    times = (
        f" ({stored / record.manifest.size:.2f} times its size)"
        if record.manifest.size > stored / 100
        else ""
    )
    return f"{format_size(stored)}{times} on {format_count(nodes, 'node')}, with the {record.shape.code} code"


def check_levels(health: "Health") -> None:
    """If any level is lost, raise the error that a fetch would end with."""
    if lost := health.lost:
        names = " and ".join(map(health.record.describe, lost))
        message = (
            f"{names} cannot be decoded from the nodes that answer. "
            "Start the others, or name more with --node."
        )
        if kept := [level + 1 for level in health.record.shape.levels if level not in lost]:
            raise PartialError(message, recovered=kept, lost=[level + 1 for level in lost])
        raise NoProgressError(message)
