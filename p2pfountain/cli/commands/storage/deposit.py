"""`p2pfountain deposit`: one producer's data for one time slot."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from p2pfountain.cli import options
from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, note
from p2pfountain.errors import InputError, StorageError
from p2pfountain.units import format_count, format_size, some_of

if TYPE_CHECKING:
    from p2pfountain.storage.deposits.plan import Plan, Producer


@click.command()
@click.argument("plan_path", type=options.PATH, metavar="PLAN")
@click.argument("file", type=options.PATH, metavar="FILE")
@click.option(
    "--producer",
    "name",
    metavar="NAME",
    help="Which of the plan's producers this is.  [default: FILE's name]",
)
@click.option(
    "--slot", type=options.SLOT, metavar="N", help="The time slot.  [default: the clock's, counted from 1970]"
)
@common.key_option(required=False, more="  [default: the plan's]")
@common.client_options
def deposit(
    plan_path: Path,
    file: Path,
    name: str | None,
    slot: int | None,
    cluster_key: Path | None,
    as_json: bool,
    **network: Any,
) -> None:
    """Code one producer's FILE into the nodes of a PLAN.

    Producers need no coordinator. Running the same deposit again completes it, and otherwise changes nothing.
    """
    from p2pfountain.storage.deposits.plan_file import read_plan

    plan = read_plan(plan_path)
    producer, key = _producer(plan, name, file), common.plan_key(plan, cluster_key)
    data = _read(file, producer)
    number = int(time.time() // plan.slot_seconds) if slot is None else slot
    result = common.call(lambda client: client.deposit(plan, number, producer, data, key), **network)
    if as_json:
        emit(
            "deposited",
            producer=producer.name,
            slot=number,
            level=producer.level + 1,
            bytes=len(data),
            nodes=result.nodes,
            places=result.shards,
            blocks_sent=result.blocks_sent,
            repeated=result.repeated,
            silent=result.silent,
        )
    elif result.repeated:
        note(f"Slot {number} already has this deposit from {producer.name}. Nothing changed.")
    else:
        spread = f"{format_count(result.shards, 'shard')} on {format_count(result.nodes, 'node')}"
        note(f"Deposited {format_size(len(data))} from {producer.name} in slot {number}: {spread}.")


def _producer(plan: "Plan", name: str | None, file: Path) -> "Producer":
    from p2pfountain.formats.settings import suggestion
    from p2pfountain.formats.text import quoted

    known = {producer.name: producer for producer in plan.producers}
    guesses = [file.name, file.stem, *(known if len(known) == 1 else ())] if name is None else [name]
    if found := next((known[guess] for guess in guesses if guess in known), None):
        return found
    raise InputError(
        f"the plan has no producer {quoted(guesses[0])}. {suggestion(guesses[0], known)}"
        f"Give --producer with one of {some_of(list(known))}."
    )


def _read(file: Path, producer: "Producer") -> bytes:
    from p2pfountain.formats.text import cause_of, printable

    start = f"cannot deposit {printable(str(file))}"
    try:
        with file.open("rb") as opened:
            data = opened.read(producer.size + 1)
    except OSError as error:
        kind = StorageError if isinstance(error, PermissionError) else InputError
        raise kind(f"{start}: {cause_of(error)}. Give a file that can be read.") from None
    if len(data) > producer.size:
        raise InputError(
            f"{start}: it is larger than the {producer.size:,} bytes that the plan gives {producer.name}. "
            "Split it over several slots, or raise that size."
        )
    return data
