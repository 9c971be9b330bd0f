"""`p2pfountain collect`: read a time slot back."""

from pathlib import Path
from typing import Any

import click

from p2pfountain.cli import options
from p2pfountain.cli.commands.storage import common
from p2pfountain.cli.output import emit, note, say
from p2pfountain.errors import InputError, NoProgressError, PartialError
from p2pfountain.units import format_count, format_size, some_of


@click.command()
@click.argument("plan_path", type=options.PATH, metavar="PLAN")
@click.option("--slot", type=options.SLOT, metavar="N", help="The time slot.  [default: the newest]")
@click.option(
    "--levels", type=click.IntRange(min=1), metavar="N", help="Stop at the N highest levels.  [default: all]"
)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="DIR",
    help="The folder to make.  [default: the plan's name and the slot]",
)
@click.option("--overwrite", is_flag=True, help="Update the folder if it exists.")
@common.key_option(required=False, more="  [default: the plan's]")
@common.client_options
def collect(
    plan_path: Path,
    slot: int | None,
    levels: int | None,
    output: Path | None,
    overwrite: bool,
    cluster_key: Path | None,
    as_json: bool,
    **network: Any,
) -> None:
    """Read one slot's deposits back, into a file for each producer.

    It visits the nodes of PLAN until it has the levels asked for, and verifies each deposit. Exits with 5 if
    only some could be decoded.
    """
    from p2pfountain.files.target.small_folder import check_folder, write_folder
    from p2pfountain.formats.text import printable
    from p2pfountain.storage.deposits.plan_file import read_plan

    plan = read_plan(plan_path)
    wanted, key = levels or len(plan.groups), common.plan_key(plan, cluster_key)
    if wanted > len(plan.groups):
        raise InputError(f"cannot collect {wanted} levels: the plan has {len(plan.groups)}. Lower --levels.")
    if output:
        check_folder(output, overwrite)
    result = common.call(lambda client: client.collect(plan, slot, wanted, key), **network)
    visited = f"{result.visited} of the {len(plan.nodes)} nodes"
    short = (
        f"cannot decode the deposits of {some_of(result.missing)} from {visited}: "
        "nodes are down, or a producer stopped midway."
    )
    if not result.recovered and result.missing:
        raise NoProgressError(short)
    if not result.recovered:
        raise NoProgressError(
            f"slot {result.slot} has no deposit of those levels on {visited}. "
            "Check --slot; the oldest go when a quota is full."
        )
    path = output or Path(f"{plan.name}-{result.slot}")
    write_folder(path, result.recovered, overwrite)
    size = sum(map(len, result.recovered.values()))
    if as_json:
        emit(
            "collected",
            **result._asdict() | {"recovered": list(result.recovered)},
            path=str(path),
            bytes=size,
        )
    else:
        count = format_count(len(result.recovered), "deposit")
        say(
            f"Collected and verified {count} of slot {result.slot} in {printable(str(path))}: "
            f"{format_size(size)}, from {visited}."
        )
        if result.silent:
            note(f"Nothing was deposited by {some_of(result.silent)}.")
    if result.missing:
        lost = {producer.level + 1 for producer in plan.producers if producer.name in result.missing}
        raise PartialError(short, recovered=sorted(set(range(1, wanted + 1)) - lost), lost=sorted(lost))
