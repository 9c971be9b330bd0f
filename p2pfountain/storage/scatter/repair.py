"""Making the lost and the damaged blocks again, exactly as they were, on the living nodes."""

import logging
from typing import NamedTuple

from p2pfountain.errors import FountainError
from p2pfountain.formats.address import Address
from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.coding import kernels
from p2pfountain.runtime import bits
from p2pfountain.runtime.bits import pack_bits
from p2pfountain.storage import proofs
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.remote import Remote, no_body
from p2pfountain.storage.scatter.health import Health, assess
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.reader import Reader
from p2pfountain.storage.scatter.record import invalid_record
from p2pfountain.storage.scatter.shard_writer import ShardWriter, assign_shards, code_stripe, pieces_of
from p2pfountain.storage.server.shard_file import Block

log = logging.getLogger("p2pfountain")
_MOST_SHORTCUTS = 8  # for a stripe; more would read about as much as decoding it


class Repaired(NamedTuple):
    """The result of a repair."""

    health: Health  # afterwards
    blocks_read: int
    blocks_written: int
    failures: list[FountainError]  # that leave work undone
    awaited: list[Address]  # silent holders that are still needed


class Repair:
    """One run of `repair`."""

    def __init__(self, holders: Holders) -> None:
        self._holders, self._tasks = holders, holders.tasks
        self.total = self.done = 0  # bytes of the stripes that need work
        self._written = 0
        self._failures: list[FountainError] = []
        self._excluded: dict[bytes, FountainError] = {}  # by identity, which outlasts a restart

    async def run(self) -> Repaired:
        """Survey and repair. If a node fails meanwhile, the repair is repeated without that node."""
        holders = self._holders
        await holders.survey()
        self._reader, health = Reader(holders), await assess(holders)
        shape = holders.record.shape
        while levels := holders.scheme.encodable(set(shape.levels).difference(health.lost)):
            self._levels, self._failures = levels, []
            self._repairable = bits.union(shape.masks[level] for level in levels)
            writer = await self._round(health)
            health = await assess(holders)
            if not (self._missing(health) and self._exclude(writer)):
                self._failures += writer.failures.values()
                if self._missing(health):
                    self._failures += self._excluded.values()
                break
        awaited = health.silent if health.missing or health.lost else []
        return Repaired(health, self._reader.blocks_read, self._written, self._failures, awaited)

    def _missing(self, health: Health) -> int:
        return self._repairable & ~bits.union(health.shards.values())

    def _exclude(self, writer: ShardWriter) -> bool:
        """Give the nodes that failed no new blocks. Returns False if all were excluded already."""
        new = {
            node.identity: error
            for node, error in writer.failures.items()
            if node.identity not in self._excluded
        }
        for error in new.values():
            log.warning("%s It takes no new blocks.", error)
        self._excluded |= new
        return bool(new)

    async def _round(self, before: Health) -> ShardWriter:
        holders, shape = self._holders, self._holders.record.shape
        nodes = holders.nodes
        writer = await self._open(self._missing(before))
        damaged = [stripe for stripe, found in holders.damage.items() if any(found.values())]
        stripes = range(shape.stripes) if any(writer.shards.values()) else sorted(damaged)
        self.total += len(stripes) * shape.starts[-1]
        await self._tasks.each(stripes, lambda stripe: self._restore(writer, stripe), writer.lanes)
        # A node that has died since is among these, so that it fails at the commit and is made up for.
        after = {node: own | writer.shards.get(node, 0) for node, own in before.shards.items()}
        after |= {node: own for node, own in writer.shards.items() if own and node not in after}
        remaining = [node for node in after if node not in writer.failures]
        absent = [node.address for node in after if node in writer.failures]
        # Until all of their blocks have been made again, silent holders may have the only way to a level.
        if bits.union(after.values()).bit_count() < holders.scheme.shards or before.lost:
            absent += holders.missed
        name = next((held.label.name for held in nodes.values() if held.label.name), b"")
        lacking = [node for node, held in nodes.items() if not held.has_record]
        await writer.commit(holders.share, holders.encoded, lacking, name, remaining, absent)
        for node in remaining:
            if node not in writer.failures:
                holders.add(node, new := writer.shards.get(node, 0))
                self._written += shape.stripes * new.bit_count()
        return writer

    async def _open(self, missing: int) -> ShardWriter:
        """Assign the missing shards and open their files. A node with no room is passed over."""
        holders, record = self._holders, self._holders.record
        while missing and (
            nodes := {node: own for node, own in holders.nodes.items() if node.identity not in self._excluded}
        ):
            held = list(map(holders.shards, nodes))
            taken = assign_shards(record.shape, record.seed, [node.identity for node in nodes], held, missing)
            writer = ShardWriter(self._tasks, record.shape, dict(zip(nodes, taken, strict=True)))
            await writer.open(
                {node: len(holders.encoded) for node, own in nodes.items() if not own.has_record}
            )
            if not self._exclude(writer):
                return writer
        return ShardWriter(self._tasks, record.shape, {})

    async def _restore(self, writer: ShardWriter, stripe: int) -> None:
        holders, new = self._holders, {node: own for node, own in writer.shards.items() if own}
        damaged = {
            node: own & self._repairable
            for node, own in holders.damage.get(stripe, {}).items()
            if own & self._repairable and node.alive
        }
        rewritten = None if new else await self._by_shortcuts(stripe, damaged)
        if rewritten is None:
            pieces, rewritten = await self._reader.read(
                stripe, self._levels, lambda parts: self._code(stripe, parts, new, damaged)
            )
            await writer.put(stripe, pieces)
        for node, piece in rewritten.items():
            try:
                await node.ask(
                    no_body,
                    RequestKind.OVERWRITE,
                    holders.share,
                    stripe,
                    pack_bits(damaged[node]),
                    body=piece,
                )
            except FountainError as error:
                self._failures.append(error)
            else:
                holders.damage[stripe][node] &= ~damaged[node]
                self._written += damaged[node].bit_count()
        self.done += holders.record.shape.starts[-1]

    def _code(
        self, stripe: int, parts: dict[int, memoryview], new: dict[Remote, int], damaged: dict[Remote, int]
    ) -> tuple[dict[Remote, Buffer], dict[Remote, Buffer]]:
        record, scheme = self._holders.record, self._holders.scheme
        message = scheme.message_buffer()
        for level, part in parts.items():
            message[record.shape.starts[level] :][: len(part)] = part
        blocks, roots = code_stripe(
            scheme, stripe, {level: len(part) for level, part in parts.items()}, self._levels
        )
        if roots != [record.root(stripe, level) for level in self._levels]:
            raise invalid_record("its segments do not code to its blocks")
        return pieces_of(blocks, new), pieces_of(blocks, damaged)

    async def _by_shortcuts(self, stripe: int, damaged: dict[Remote, int]) -> dict[Remote, Buffer] | None:
        """Rebuild damaged blocks from their smallest bundles. Returns None if that cannot be done."""
        holders, lost = self._holders, bits.union(damaged.values())
        if lost.bit_count() > _MOST_SHORTCUTS:
            return None
        intact = {node: holders.shards(node, stripe) for node in holders.nodes}
        held = bits.union(intact.values())
        bundles = await self._tasks.work(
            lambda: {shard: holders.scheme.shortcut(shard, held) for shard in bits.members(lost)}
        )
        if None in bundles.values():
            return None
        needed, asked = bits.union(bits.of(bundle or ()) for bundle in bundles.values()), []
        for node, own in intact.items():
            if own & needed:
                asked.append(self._reader.ask(node, stripe, own & needed))
                needed &= ~own
        # The damaged blocks are read too, for the paths in their proofs.
        old = [self._reader.ask(node, stripe, own) for node, own in damaged.items()]
        await self._tasks.all_of(asked + old)
        if any(promise.error for promise in asked + old):
            return None
        blocks = {
            shard: block.data for promise in asked for shard, block in promise.result().blocks().items()
        }
        paths = {
            shard: proofs.path_of(block.proof)
            for promise in old
            for shard, block in promise.result().blocks().items()
        }

        def rebuild() -> dict[Remote, Buffer] | None:
            rebuilt = {}
            for shard, bundle in bundles.items():
                data = bytearray(holders.record.shape.block_size)
                kernels().xor_blocks(
                    data, b"".join(blocks[other] for other in bundle or ()), range(len(bundle or ()))
                )
                rebuilt[shard] = Block(data, proofs.proof(stripe, shard, proofs.leaf(data), paths[shard]))
                if not holders.record.verifies(stripe, shard, rebuilt[shard]):
                    return None
            return pieces_of(rebuilt, damaged)

        return await self._tasks.work(rebuild)
