"""The best graph for a shape: from the catalogue if it is there, and otherwise by search."""

import functools
from typing import NamedTuple

from p2pfountain.codes.arguments import whole_number
from p2pfountain.codes.small.found import GRAPHS
from p2pfountain.codes.small.graph import MAX_NODES, TannerGraph
from p2pfountain.errors import InputError

# The most data blocks for each number of checks. A search of that size takes some seconds.
_SEARCHABLE = {1: MAX_NODES - 1, 2: MAX_NODES - 2, 3: MAX_NODES - 3, 4: MAX_NODES - 4, 5: 24}


class Choice(NamedTuple):
    """A graph. `proved` says that no graph of its shape, with no more edges, has less overhead."""

    graph: TannerGraph
    proved: bool


@functools.cache
def _catalogue() -> dict[tuple[int, int], list[tuple[str, bool]]]:
    shapes: dict[tuple[int, int], list[tuple[str, bool]]] = {}
    for line in GRAPHS.strip().splitlines():
        data_blocks, checks, status, *graphs = line.split()
        shape = shapes.setdefault((int(data_blocks), int(checks)), [])
        shape += [(graph, status == "optimal") for graph in graphs]
    return shapes


@functools.lru_cache(maxsize=32)
def _frontier(data_blocks: int, checks: int, search: bool) -> tuple[Choice, ...]:
    if not search and (listed := _catalogue().get((data_blocks, checks))):
        return tuple(
            Choice(TannerGraph(tuple(int(digit, 32) for digit in digits)), proved)
            for digits, proved in listed
        )
    if data_blocks > _SEARCHABLE.get(checks, 0):
        raise InputError(
            f"the search for {data_blocks} data and {checks} coding blocks is too large to finish. "
            f"Ask for at most 4 coding blocks, or 5 with up to {_SEARCHABLE[5]} data blocks"
        )
    from p2pfountain.codes.small.search import can_exhaust, climb, exhaust  # imports numpy, which is slow

    if can_exhaust(data_blocks, checks):
        return tuple(Choice(graph, True) for graph in exhaust(data_blocks, checks))
    # No code does with fewer blocks than the message has.
    return tuple(Choice(graph, graph.overhead == data_blocks) for graph in climb(data_blocks, checks))


def frontier(
    data_blocks: int, coding_blocks: int, edges: int | None = None, *, search: bool = False
) -> list[Choice]:
    """The best graph at each number of edges, up to `edges`, that lowers the overhead.

    With `search`, the catalogue is not used.
    """
    coding_blocks = whole_number("the number of coding blocks", coding_blocks, 1, MAX_NODES - 1)
    data_blocks = whole_number("the number of data blocks", data_blocks, 1, MAX_NODES - coding_blocks)
    fewest = max(data_blocks, coding_blocks) + coding_blocks
    if edges is not None and (not hasattr(edges, "__index__") or edges < fewest):
        raise InputError(
            f"no graph of {data_blocks} data and {coding_blocks} coding blocks has at most {edges!r} edges: "
            f"each node needs one and each check two. Allow {fewest} or more"
        )
    choices = _frontier(data_blocks, coding_blocks, search)
    return [choice for choice in choices if edges is None or choice.graph.edges <= edges]


def best(data_blocks: int, coding_blocks: int, edges: int | None = None, *, search: bool = False) -> Choice:
    """The graph of least overhead with at most `edges` edges. Of equals, the one with the fewest."""
    return frontier(data_blocks, coding_blocks, edges, search=search)[-1]
