"""`p2pfountain cluster`: a real transfer between processes on this machine."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from p2pfountain.cli import options
from p2pfountain.cli.output import emit, json_option, note, say
from p2pfountain.cli.progress import Meter
from p2pfountain.errors import FountainError
from p2pfountain.units import format_count, format_duration, format_rate, format_size

if TYPE_CHECKING:
    from p2pfountain.sim.cluster import Copy, Plan, Report

# Loopback has no limit of its own. With one, the demonstration shows the sources' rates adding up.
_DEMO_SIZE = 64 << 20
_DEMO_RATE = 8 << 20
# Each peer is an interpreter: a slip of the finger should not exhaust the machine's memory.
_PEERS = click.IntRange(1, 100)


@click.command()
@click.option("--seeders", type=_PEERS, default=3, show_default=True, metavar="N", help="Seeders to start.")
@click.option("--fetchers", type=_PEERS, default=1, show_default=True, metavar="N", help="Fetchers to start.")
@click.option("--size", type=options.SIZE, metavar="SIZE", help="Send this many random bytes, such as 256M.")
@click.option("--file", type=options.PATH, metavar="PATH", help="Send this file; it is only read.")
@click.option("--rate", type=options.RATE, metavar="RATE", help="Each peer's upload limit, such as 100Mbit.")
@json_option
def cluster(
    seeders: int, fetchers: int, size: int | None, file: Path | None, rate: int | None, as_json: bool
) -> None:
    """Run a swarm on this machine, and check every copy.

    Seeders and fetchers are real processes on 127.0.0.1, and nothing is left behind. With neither
    --size nor --file, it sends 64M, and --rate is 8M unless given.
    """
    if size is not None and file:
        raise click.UsageError("Give either --size or --file, not both.")

    from p2pfountain.cli.running import run
    from p2pfountain.sim.cluster import Plan, run_cluster
    from p2pfountain.sim.files import size_of

    if file:
        size = size_of(file)
    elif size is None:
        size, rate = _DEMO_SIZE, rate or _DEMO_RATE
    plan = Plan(seeders, fetchers, size, file, rate)
    reports: list[Report] = []

    async def swarm() -> None:
        if not as_json:
            note(_introduce(plan))
        with Meter("fetching") as meter:
            reports.append(await run_cluster(plan, None if as_json else meter.update))

    run(swarm)
    (report,) = reports
    if as_json:
        _emit_report(report)
    else:
        _say_report(report, size)
    if wrong := [copy.fetcher for copy in report.copies if not copy.identical]:
        raise FountainError(f"the copy differs from the source at {', '.join(wrong)}. Did the file change?")


def _introduce(plan: "Plan") -> str:
    peers = f"{format_count(plan.seeders, 'seeder')} to {format_count(plan.fetchers, 'fetcher')}"
    limit = f", each limited to {format_rate(plan.rate)} up" if plan.rate else ""
    return f"Sending {format_size(plan.size)} from {peers}:\nseparate processes on 127.0.0.1{limit}."


def _emit_report(report: "Report") -> None:
    emit(
        "report",
        fetchers=len(report.copies),
        verified=report.verified,
        departures=0,
        seconds=round(report.seconds, 3),
        seeder_upload_ratio=round(report.seeder_upload_ratio, 4),
    )


def _say_report(report: "Report", size: int) -> None:
    for copy in report.copies:
        rate = f" ({format_rate(size / copy.seconds)})" if size and copy.seconds else ""
        verdict = "identical to" if copy.identical else "DIFFERENT from"
        say(f"\n{copy.fetcher}: done in {format_duration(copy.seconds)}{rate}, {verdict} the source")
        if copy.blocks_received:
            _say_sources(copy, report.seeders)
    say(f"\nVerified byte for byte: {report.verified} of {len(report.copies)}.")


def _say_sources(copy: "Copy", seeders: dict[str, str]) -> None:
    rows = {name: copy.blocks_by_address.get(address, 0) for address, name in seeders.items()}
    if relayed := sum(blocks for address, blocks in copy.blocks_by_address.items() if address not in seeders):
        rows["other fetchers"] = relayed
    for name, blocks in rows.items():
        share = blocks / copy.blocks_received
        say(f"  {name:<14} {blocks:>9,} blocks {share:>5.0%}  {'#' * round(40 * share)}".rstrip())
    say(f"  {'received':<14} {copy.blocks_received:>9,} blocks, for {copy.blocks_needed:,} needed")
