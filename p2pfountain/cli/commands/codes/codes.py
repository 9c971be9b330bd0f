"""`codes`: measure and design erasure codes."""

import importlib
from pathlib import Path

import click

from p2pfountain.cli.commands.codes.plot import plot_option, write_plot
from p2pfountain.cli.output import emit, json_option, say
from p2pfountain.errors import InputError

_MOST_BLOCKS = {"online": 1_000_000, "hb": 16_384}  # one trial of this size already takes seconds
_TRIALS = {"online": 100, "hb": 20}  # a few seconds for the default sizes
_ROW = "{:>9}  {:>7}  {:>12}  {:>10}  {:>7}  {:>7}  {:>7}  {:>7}"

# Subcommands that are imported on demand, each from the module of its name.
_LAZY = {
    "tanner": "Rate a small parity code, or find the best one.",
    "priority": "Analyse or design a code that decodes important data first.",
}


class _Commands(click.Group):
    """Loads a command of `_LAZY` only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*super().list_commands(ctx), *_LAZY]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _LAZY:
            return super().get_command(ctx, cmd_name)
        command: click.Command = getattr(importlib.import_module(f"{__package__}.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        here = [(name, command.get_short_help_str(80)) for name, command in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl([*here, *_LAZY.items()])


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
@click.option("--trials", type=int, metavar="N", help="Decodings of each size.  [default: 100, or 20 for hb]")
@click.option(
    "--code",
    "family",
    type=click.Choice(list(_TRIALS)),
    default="online",
    show_default=True,
    help="The online code, or hierarchical bundles.",
)
@click.option("--epsilon", metavar="E", help="The surplus that hb is built for.  [default: 1/8]")
@click.option("--paper", is_flag=True, help="Measure the online code as published, with peeling only.")
@click.option("--random-seed", type=int, default=0, show_default=True, metavar="N", help="Picks the streams.")
@plot_option
@json_option
def overhead(
    sizes: tuple[int, ...],
    trials: int | None,
    family: str,
    epsilon: str | None,
    paper: bool,
    random_seed: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Count the check blocks that a message needs.

    Each trial decodes one random stream. The ratios are check blocks over message blocks.
    """
    from p2pfountain.codes.overhead import Rateless, measure

    most = _MOST_BLOCKS[family]
    for blocks in sizes:
        if not 1 <= blocks <= most:
            raise InputError(f"cannot measure {blocks:,} blocks: give --blocks from 1 to {most:,}")
    trials = _TRIALS[family] if trials is None else trials
    if trials < 1:
        raise InputError(f"cannot run {trials} trials: give --trials 1 or more")

    measured: list[Rateless]
    if family == "hb":
        from p2pfountain.codes import HBCode

        if paper:
            raise InputError("--paper is a form of the online code: leave it out with --code hb")
        bundles = [HBCode(blocks, 1, "1/8" if epsilon is None else epsilon) for blocks in sizes]
        measured, keys = [*bundles], {"code": "hb", "epsilon": float(bundles[0].epsilon)}
        title = f"Hierarchical bundles, ε = {bundles[0].epsilon}"
    else:
        from p2pfountain.codes import OnlineCode

        if epsilon is not None:
            raise InputError("the online code takes no --epsilon: leave it out, or add --code hb")
        measured = [(OnlineCode.paper if paper else OnlineCode)(blocks, block_size=1) for blocks in sizes]
        keys = {"code": "paper" if paper else "online"}
        title = "The online code as published" if paper else "The online code"

    if not as_json:
        say(_ROW.format("blocks", "trials", "extra blocks", "mean ratio", "min", "median", "99%", "max"))
    curves: dict[str, list[tuple[float, float]]] = {}
    for blocks, code in zip(sizes, measured, strict=True):
        found = measure(code, trials, random_seed)
        if as_json:
            emit("overhead", **keys, blocks=blocks, trials=trials, **found._asdict())
        else:
            ratios = (f"{needed / blocks:.4f}" for needed in found)
            say(_ROW.format(f"{blocks:,}", f"{trials:,}", f"{found.mean - blocks:,.2f}", *ratios))
        for label, needed in (("mean", found.mean), ("99% of trials", found.p99), ("min", found.min)):
            curves.setdefault(label, []).append((blocks, needed / blocks))
    if plot:
        write_plot(plot, title, "message blocks", "check blocks needed for each message block", curves)
