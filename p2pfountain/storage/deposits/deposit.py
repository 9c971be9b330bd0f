"""A producer's side: sending its blocks for one slot to its sparse set of shards."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from p2pfountain.codes.priority.decoder import Elimination
from p2pfountain.errors import FountainError, InputError, NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.runtime.tasks import Promise
from p2pfountain.storage.deposits.plan import Producer, SlotLayout
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.pool import ConnectionPool, no_answer
from p2pfountain.storage.rpc.remote import Remote, no_body
from p2pfountain.storage.server.folding import Fold
from p2pfountain.wire.fields import pack

log = logging.getLogger("p2pfountain")
_LANES = 32  # nodes that are sent to at once
_MOST_BUFFERED = 256 << 20  # bytes being sent at once; each node may get a copy of the whole deposit


class Deposited(NamedTuple):
    nodes: int  # that have it now
    shards: int
    blocks_sent: int
    repeated: bool  # every node had it already
    silent: list[str]


async def deposit(
    pool: ConnectionPool,
    layout: SlotLayout,
    addresses: Mapping[int, list[Address]],
    producer: Producer,
    data: bytes,
) -> Deposited:
    """Deposit `data`. `addresses` are those of the nodes in `layout.nodes_of(producer)`."""
    tasks, plan, slot = pool.tasks, layout.plan, layout.slot
    folds = await tasks.work(lambda: layout.folds(producer, data), long=True)
    digest = next(iter(folds.values())).deposit.digest

    async def look(node: int) -> tuple[Remote, bytes] | None:
        if not (remote := await pool.connect_any(addresses[node])):
            return None
        return remote, await remote.ask(
            bytes, RequestKind.DIGEST, plan.id, slot, producer.name, longest=len(digest)
        )

    # All are asked first, so that a second, different deposit reaches none of them.
    looks: dict[int, Promise[tuple[Remote, bytes] | None]] = {node: tasks.start(look(node)) for node in folds}
    await tasks.all_of(looks.values())
    failures = {node: promise.error for node, promise in looks.items() if promise.error}
    found = {
        node: seen for node, promise in looks.items() if not promise.error and (seen := promise.result())
    }
    if any(theirs not in (b"", digest) for _, theirs in found.values()):
        raise InputError(
            f"cannot deposit: {producer.name} has already deposited other bytes in slot {slot}, and those "
            "stay. Use a later slot."
        )
    _check_distinct(plan.nodes, {node: remote for node, (remote, _) in found.items()})
    padded, size, sent = (
        memoryview(data.ljust(plan.blocks(producer) * plan.block_size, b"\0")),
        plan.block_size,
        0,
    )

    async def send(node: int) -> None:
        nonlocal sent
        columns = folds[node].columns()
        body = pack([folds[node].encode(), b"".join(padded[at * size : (at + 1) * size] for at in columns)])
        try:
            await found[node][0].ask(no_body, RequestKind.FOLD, plan.id, slot, size, body=body)
            sent += len(columns)
        except FountainError as error:
            failures[node] = error

    new = [node for node, (_, theirs) in found.items() if not theirs]
    await tasks.each(new, send, min(_LANES, len(new), max(_MOST_BUFFERED // len(padded), 1)))
    kept = [folds[node] for node in found if node not in failures]
    refusals = {node: error for node, error in failures.items() if not isinstance(error, NoProgressError)}
    silent = [
        plan.nodes[node] for node in folds if (node not in found or node in failures) and node not in refusals
    ]
    outcome = f"the deposit is on {len(kept)} of its {len(folds)} nodes"
    if refusals:
        error = next(iter(refusals.values()))
        raise type(error)(f"{outcome}: {error} Then run the same command.")
    if silent and not await tasks.work(lambda: _determines(kept, plan.blocks(producer)), long=True):
        raise NoProgressError(f"{outcome}, which are too few to decode it: {no_answer(silent)}")
    if silent:
        log.warning("%s: %s", outcome, no_answer(silent))
    return Deposited(len(kept), sum(len(fold.factors) for fold in kept), sent, not new, silent)


def _check_distinct(names: tuple[str, ...], remotes: Mapping[int, Remote]) -> None:
    """Refuse a plan that names one node twice, since a node takes each deposit only once."""
    seen: dict[Remote, int] = {}
    for node, remote in remotes.items():
        if seen.setdefault(remote, node) != node:
            raise InputError(
                f"cannot deposit: {names[seen[remote]]} and {names[node]} are one node. "
                "Name it once in the plan."
            )


def _determines(folds: list[Fold], blocks: int) -> bool:
    """Whether these folds alone are enough to decode the deposit."""
    rows = (np.frombuffer(row, np.uint8) for fold in folds for row in fold.factors.values())
    return Elimination([0, blocks], [blocks], 1).take((row, row[:1]) for row in rows)
