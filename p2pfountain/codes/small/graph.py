"""Tanner graphs: the notation, peeling and exact overhead (sections 2 and 4).

A node is held as a bit mask of its checks. The blocks of the nodes on one check XOR to zero.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

from p2pfountain.errors import InputError

MAX_NODES = 256  # peeling is done in Python, and past this the online code is the better tool
_MOST_LOSSES = 1_000_000  # about five seconds of counting
_NODE = re.compile(r"\s*\(\s*([0-9]{1,9}(?:\s*,\s*[0-9]{1,9})*)\s*\)")


def bits(mask: int) -> list[int]:
    """The places of the ones in `mask`."""
    return [place for place in range(mask.bit_length()) if mask >> place & 1]


def coding_nodes(nodes: Sequence[int], checks: int) -> list[int] | None:
    """One node for each check, which peeling finds from the rest. None if there are no such nodes.

    Covering a check never spoils a node for another check, so a greedy choice cannot go wrong.
    """
    lightest = sorted(range(len(nodes)), key=lambda node: nodes[node].bit_count())
    chosen, covered = [], 0
    for _ in range(checks):
        node = next((each for each in lightest if (nodes[each] & ~covered).bit_count() == 1), None)
        if node is None:
            return None
        chosen.append(node)
        covered |= nodes[node]
    return sorted(chosen)


def peelable(kinds: Sequence[int], checks: int) -> Iterator[dict[int, int]]:
    """For 1, 2, ... `checks` lost nodes, the losses that peeling repairs, with the checks that they touch.

    A loss is a bit mask over `kinds`, the distinct nodes: two lost nodes of one kind are never repaired.
    It is peelable if one node has a check to itself, and the rest are peelable.
    """
    marked = [(1 << place, kind) for place, kind in enumerate(kinds)]
    losses = {0: 0}
    for _ in range(checks):
        losses = {
            loss | mark: touched | kind
            for loss, touched in losses.items()
            for mark, kind in marked
            if kind & ~touched
        }
        yield losses


@dataclass(frozen=True)
class TannerGraph:
    """A systematic graph of n data nodes, m coding nodes and m checks."""

    nodes: tuple[int, ...]

    def __post_init__(self) -> None:
        if not 2 <= len(self.nodes) <= MAX_NODES:
            raise InputError(f"a graph needs 2 to {MAX_NODES} nodes, and this has {len(self.nodes):,}")
        if min(self.nodes) < 1:
            raise InputError("a node of the graph is on no check: give each node at least one")
        for check in range(self.checks):
            if sum(node >> check & 1 for node in self.nodes) < 2:
                raise InputError(
                    f"check {check} of the graph has fewer than two nodes: "
                    "number the checks from 0 with no gaps, and put each on two nodes or more"
                )
        if coding_nodes(self.nodes, self.checks) is None:
            raise InputError(
                f"the graph is not systematic: peeling cannot find any {self.checks} nodes from the rest. "
                "Giving each check a node of its own, as in (0)(1), makes it so"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read the paper's notation, such as `{(0)(1)(1)(0,1)}`. The braces are optional."""
        body = text.strip()
        if body.startswith("{") and body.endswith("}"):
            body = body[1:-1].strip()
        nodes: list[int] = []
        place = 0
        while place < len(body):
            found = _NODE.match(body, place)
            if found is None:
                raise InputError(
                    f"cannot read node {len(nodes)} of the graph, at {body[place : place + 20]!r}: "
                    "write each node as its checks in brackets, as in '(0)(1)(1)(0,1)'"
                )
            checks = [int(check) for check in found[1].split(",")]
            if len(set(checks)) < len(checks):
                raise InputError(f"node {len(nodes)} of the graph names a check twice: name each once")
            if max(checks) >= MAX_NODES:
                raise InputError(
                    f"node {len(nodes)} of the graph names check {max(checks)}: "
                    f"number the checks from 0 with no gaps, and below {MAX_NODES}"
                )
            nodes.append(sum(1 << check for check in checks))
            place = found.end()
        return cls(tuple(nodes))

    def __str__(self) -> str:
        return "".join(f"({','.join(map(str, bits(node)))})" for node in self.nodes)

    @cached_property
    def checks(self) -> int:
        """The paper's m, which is also the number of coding blocks."""
        return max(self.nodes).bit_length()

    @property
    def data_blocks(self) -> int:
        """The paper's n."""
        return len(self.nodes) - self.checks

    @property
    def edges(self) -> int:
        """The paper's l."""
        return sum(node.bit_count() for node in self.nodes)

    @cached_property
    def coding_nodes(self) -> tuple[int, ...]:
        """The nodes that hold coding blocks. Stored blocks depend on this choice, so it must not change."""
        return tuple(coding_nodes(self.nodes, self.checks) or ())

    @cached_property
    def _members(self) -> list[frozenset[int]]:
        order = sorted(range(len(self.nodes)), key=self.coding_nodes.__contains__)
        return [
            frozenset(position for position, node in enumerate(order) if self.nodes[node] >> check & 1)
            for check in range(self.checks)
        ]

    def peel(self, held: Iterable[int]) -> dict[int, list[int]]:
        """The positions that follow from those `held`, in order, each with the positions that XOR to it.

        Positions number the data nodes first, and then the coding nodes.
        """
        known = set(held)
        steps: dict[int, list[int]] = {}
        while ready := [members for members in self._members if len(members - known) == 1]:
            members = min(ready, key=len)
            (position,) = members - known
            steps[position] = sorted(members & known)
            known.add(position)
        return steps

    def missing(self, held: Iterable[int]) -> int:
        """A lower bound on the blocks needed beside the positions `held`: 0 only if they give the message."""
        known = set(held)
        known.update(self.peel(known))
        unknown = len(self.nodes) - len(known)
        return unknown and max(1, unknown - sum(not members <= known for members in self._members))

    @cached_property
    def survival(self) -> tuple[Fraction, ...]:
        """For 1, 2, ... m blocks lost at random, the chance that peeling finds them all."""
        counts = Counter(self.nodes)
        if sum(math.comb(len(counts), lost) for lost in range(self.checks + 1)) > _MOST_LOSSES:
            raise InputError(
                f"the exact overhead of a graph with {len(counts)} different nodes and {self.checks} checks "
                f"is too large to compute: there are over {_MOST_LOSSES:,} losses to try. Use fewer of either"
            )
        copies = list(counts.values())
        ways, chances = {0: 1}, []
        for lost, losses in enumerate(peelable(list(counts), self.checks), 1):
            # Part of a peelable loss is peelable, so the loss less its last kind was counted before.
            ways = {loss: ways[loss ^ 1 << (last := loss.bit_length() - 1)] * copies[last] for loss in losses}
            chances.append(Fraction(sum(ways.values()), math.comb(len(self.nodes), lost)))
        return tuple(chances)

    @property
    def overhead(self) -> Fraction:
        """The paper's o(G): the mean number of blocks, taken in random order, that decoding needs."""
        return len(self.nodes) - sum(self.survival, Fraction())
