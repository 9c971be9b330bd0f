"""`codes`: measure and design erasure codes."""

import importlib

import click

from p2pfountain.cli.output import emit, json_option, say
from p2pfountain.errors import InputError

_MOST_BLOCKS = 1_000_000  # one trial of this size already takes a second and some hundreds of megabytes
_ROW = "{:>9}  {:>7}  {:>12}  {:>10}  {:>7}  {:>7}  {:>7}  {:>7}"

# Each is defined, under its own name, by the module `codes_NAME`.
_ELSEWHERE = {
    "tanner": "Rate a small parity code, or find the best one.",
    "priority": "Analyse or design a code that decodes important data first.",
}


class _Commands(click.Group):
    """Loads a command of `_ELSEWHERE` only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*super().list_commands(ctx), *_ELSEWHERE]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _ELSEWHERE:
            return super().get_command(ctx, cmd_name)
        command: click.Command = getattr(importlib.import_module(f"{__name__}_{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        here = [(name, command.get_short_help_str(80)) for name, command in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl([*here, *_ELSEWHERE.items()])


@click.group(cls=_Commands)
def codes() -> None:
    """Measure and design erasure codes."""


@codes.command()
@click.option(
    "--blocks",
    "sizes",
    type=int,
    multiple=True,
    default=(100, 1000, 4096),
    show_default=True,
    metavar="N",
    help="Message blocks. Repeat it to measure several sizes.",
)
@click.option(
    "--trials", type=int, default=100, show_default=True, metavar="N", help="Decodings of each size."
)
@click.option("--paper", is_flag=True, help="Measure the code as published, with peeling only.")
@click.option("--random-seed", type=int, default=0, show_default=True, metavar="N", help="Picks the streams.")
@json_option
def overhead(sizes: tuple[int, ...], trials: int, paper: bool, random_seed: int, as_json: bool) -> None:
    """Count the check blocks that a message needs.

    Each trial decodes one random stream. The ratios are check blocks over message blocks.
    """
    from p2pfountain.codes import OnlineCode
    from p2pfountain.codes.overhead import measure

    for blocks in sizes:
        if not 1 <= blocks <= _MOST_BLOCKS:
            raise InputError(f"cannot measure {blocks:,} blocks: give --blocks from 1 to {_MOST_BLOCKS:,}")
    if trials < 1:
        raise InputError(f"cannot run {trials} trials: give --trials 1 or more")

    if not as_json:
        say(_ROW.format("blocks", "trials", "extra blocks", "mean ratio", "min", "median", "99%", "max"))
    for blocks in sizes:
        code = (OnlineCode.paper if paper else OnlineCode)(blocks, block_size=1)
        found = measure(code, trials, random_seed)
        if as_json:
            emit(
                "overhead",
                code="paper" if paper else "online",
                blocks=blocks,
                trials=trials,
                **found._asdict(),
            )
        else:
            ratios = (f"{needed / blocks:.4f}" for needed in found)
            say(_ROW.format(f"{blocks:,}", f"{trials:,}", f"{found.mean - blocks:,.2f}", *ratios))
