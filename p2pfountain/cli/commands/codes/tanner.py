"""`codes tanner`: rate a small parity code, or find the best one."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from p2pfountain.cli.commands.codes.plot import plot_option, write_plot
from p2pfountain.cli.output import emit, json_option, say

if TYPE_CHECKING:
    from p2pfountain.codes.small import Choice, TannerGraph


@click.command()
@click.argument("text", metavar="[GRAPH]", required=False)
@click.option(
    "--best", "shape", type=(int, int), metavar="N M", help="Find a graph for N data and M coding blocks."
)
@click.option("--edges", type=int, metavar="L", help="With --best: allow at most this many edges.")
@click.option("--search", is_flag=True, help="With --best: search afresh, without the catalogue.")
@plot_option
@json_option
def tanner(
    text: str | None,
    shape: tuple[int, int] | None,
    edges: int | None,
    search: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Rate a small parity code, or find the best one.

    GRAPH lists the checks of each block, as in '(0)(1)(1)(0,1)'. The overhead is the mean number of
    blocks, taken in random order, that decoding needs.
    """
    from p2pfountain.codes.small import TannerGraph, frontier

    if text is not None and shape is None:
        if edges is not None or search:
            raise click.UsageError("--edges and --search go with --best, not with a GRAPH")
        graph, choices = TannerGraph.parse(text), []
    elif text is None and shape is not None:
        choices = frontier(*shape, edges, search=search)
        graph = choices[-1].graph
    else:
        raise click.UsageError("give either a GRAPH, such as '(0)(1)(1)(0,1)', or --best N M")

    overhead = graph.overhead
    if plot is not None:
        _draw(plot, graph, choices)
    if as_json:
        emit(
            "tanner",
            graph=str(graph),
            overhead=float(overhead),
            fraction=str(overhead),
            factor=float(overhead / graph.data_blocks),
            data_blocks=graph.data_blocks,
            coding_blocks=graph.checks,
            edges=graph.edges,
            coding_nodes=graph.coding_nodes,
            survival=[float(chance) for chance in graph.survival],
            **({"proved_optimal": choices[-1].proved} if choices else {}),
        )
    else:
        _print(graph, choices)


def _print(graph: TannerGraph, choices: list[Choice]) -> None:
    overhead = graph.overhead
    if choices:
        say("edges  overhead  factor")
        for each, _ in choices:
            say(f"{each.edges:5}  {float(each.overhead):8.4f}  {float(each.overhead / each.data_blocks):.4f}")
        say("")
    say(f"graph         {graph}")
    say(f"blocks        {graph.data_blocks} data and {graph.checks} coding, with {graph.edges} edges")
    say(f"coding nodes  {','.join(map(str, graph.coding_nodes))}")
    say(f"overhead      {float(overhead):.4f} = {overhead}, factor {float(overhead / graph.data_blocks):.4f}")
    if choices:
        say(f"status        {'optimal' if choices[-1].proved else 'the best found, not proved optimal'}")
    say("\nblocks lost  decodes")
    for lost, chance in enumerate(graph.survival, 1):
        say(f"{lost:11}  {float(chance):7.2%}")


def _draw(path: Path, graph: TannerGraph, choices: list[Choice]) -> None:
    title = f"{graph.data_blocks} data and {graph.checks} coding blocks"
    if choices:
        points = [(float(each.edges), float(each.overhead)) for each, _ in choices]
        write_plot(path, title, "edges", "overhead, in blocks", {"best graph": points})
    else:
        chances = [1.0, *map(float, graph.survival), 0.0]
        points = [(float(lost), chance) for lost, chance in enumerate(chances)]
        write_plot(path, title, "blocks lost", "chance of decoding", {"this graph": points})
