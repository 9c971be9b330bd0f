"""Deleting a scattered share from every node that holds it."""

from typing import NamedTuple

from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.formats.address import join_address
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.pool import no_answer
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.wire.fields import unpack


class Discarded(NamedTuple):
    nodes: int
    freed_bytes: int
    left: list[str]  # nodes that may still hold it
    failures: list[FountainError]


async def discard(holders: Holders) -> Discarded:
    """Ask every node that answers to delete the share."""
    holders.call()
    await holders.wait_for_calls()
    if not (nodes := holders.nodes):
        raise NoProgressError(
            f"cannot discard it: {no_answer([join_address(*address) for address in holders.silent])}"
        )
    silent = holders.missed
    asked = {
        node: node.ask(lambda body: unpack(bytes(body), int), RequestKind.DISCARD, holders.share)
        for node in nodes
    }
    await holders.tasks.all_of(asked.values())
    freed = [promise.result() for promise in asked.values() if not promise.error]
    failed = {node.address: promise.error for node, promise in asked.items() if promise.error}
    left = [join_address(*address) for address in [*silent, *failed]]
    return Discarded(sum(map(bool, freed)), sum(freed), left, list(failed.values()))
