"""Making the lost and the damaged blocks again, exactly as they were, on the living nodes."""

import logging
from typing import NamedTuple

from p2pfountain.errors import FountainError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.coding import kernels
from p2pfountain.runtime import bits
from p2pfountain.storage import proofs
from p2pfountain.storage.rpc.pool import Remote, nothing
from p2pfountain.storage.scatter.health import Health, assess
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.reader import Reader
from p2pfountain.storage.scatter.record import unsound
from p2pfountain.storage.scatter.shard_writer import Lots, code_stripe, pieces_of, share_out
from p2pfountain.storage.server.shard_file import Block
from p2pfountain.wire.fields import pack_bits
from p2pfountain.wire.session import Address

log = logging.getLogger("p2pfountain")
_MOST_SHORTCUTS = 8  # for a stripe; more would read about as much as decoding it


class Repaired(NamedTuple):
    health: Health  # afterwards
    blocks_read: int
    blocks_written: int
    failures: list[FountainError]  # that leave work undone
    awaited: list[Address]  # silent holders that are still needed


class Repair:
    def __init__(self, holders: Holders) -> None:
        self._holders, self._crew = holders, holders.crew
        self.total = self.done = 0  # bytes of the stripes that need work
        self._written = 0
        self._failures: list[FountainError] = []
        self._barred: dict[bytes, FountainError] = {}  # by identity, which outlasts a restart

    async def run(self) -> Repaired:
        """When a node fails on the way, it goes round again without that node."""
        holders = self._holders
        await holders.survey()
        self._reader, health = Reader(holders), await assess(holders)
        shape = holders.record.shape
        while levels := holders.scheme.encodable(set(shape.levels).difference(health.lost)):
            self._levels, self._failures = levels, []
            self._reach = bits.union(shape.masks[level] for level in levels)
            lots = await self._round(health)
            health = await assess(holders)
            if not (self._missing(health) and self._bar(lots)):
                self._failures += lots.failures.values()
                if self._missing(health):
                    self._failures += self._barred.values()
                break
        awaited = health.silent if health.missing or health.lost else []
        return Repaired(health, self._reader.blocks_read, self._written, self._failures, awaited)

    def _missing(self, health: Health) -> int:
        return self._reach & ~bits.union(health.places.values())

    def _bar(self, lots: Lots) -> bool:
        """Give the nodes that failed no new blocks. False if that changes nothing."""
        new = {
            node.identity: error for node, error in lots.failures.items() if node.identity not in self._barred
        }
        for error in new.values():
            log.warning("%s It takes no new blocks.", error)
        self._barred |= new
        return bool(new)

    async def _round(self, before: Health) -> Lots:
        holders, shape = self._holders, self._holders.record.shape
        nodes = holders.nodes
        lots = await self._open(self._missing(before))
        damaged = [stripe for stripe, found in holders.damage.items() if any(found.values())]
        stripes = range(shape.stripes) if any(lots.places.values()) else sorted(damaged)
        self.total += len(stripes) * shape.starts[-1]
        await self._crew.each(stripes, lambda stripe: self._restore(lots, stripe), lots.lanes)
        # A node that has died since is among these, so that it fails at the seal and is made up for.
        after = {node: own | lots.places.get(node, 0) for node, own in before.places.items()}
        after |= {node: own for node, own in lots.places.items() if own and node not in after}
        keepers = [node for node in after if node not in lots.failures]
        absent = [node.address for node in after if node in lots.failures]
        # Until all of their blocks have been made again, silent holders may have the only way to a level.
        if bits.union(after.values()).bit_count() < holders.scheme.places or before.lost:
            absent += holders.missed
        name = next((held.label.name for held in nodes.values() if held.label.name), b"")
        lacking = [node for node, held in nodes.items() if not held.has_record]
        await lots.seal(holders.share, holders.encoded, lacking, name, keepers, absent)
        for node in keepers:
            if node not in lots.failures:
                holders.add(node, new := lots.places.get(node, 0))
                self._written += shape.stripes * new.bit_count()
        return lots

    async def _open(self, missing: int) -> Lots:
        """A node with no room for its part is passed over."""
        holders, record = self._holders, self._holders.record
        while missing and (
            nodes := {node: own for node, own in holders.nodes.items() if node.identity not in self._barred}
        ):
            held = list(map(holders.places, nodes))
            taken = share_out(record.shape, record.seed, [node.identity for node in nodes], held, missing)
            lots = Lots(self._crew, record.shape, dict(zip(nodes, taken, strict=True)))
            await lots.open({node: len(holders.encoded) for node, own in nodes.items() if not own.has_record})
            if not self._bar(lots):
                return lots
        return Lots(self._crew, record.shape, {})

    async def _restore(self, lots: Lots, stripe: int) -> None:
        holders, new = self._holders, {node: own for node, own in lots.places.items() if own}
        damaged = {
            node: own & self._reach
            for node, own in holders.damage.get(stripe, {}).items()
            if own & self._reach and node.alive
        }
        mended = None if new else await self._by_shortcuts(stripe, damaged)
        if mended is None:
            pieces, mended = await self._reader.read(
                stripe, self._levels, lambda parts: self._code(stripe, parts, new, damaged)
            )
            await lots.put(stripe, pieces)
        for node, piece in mended.items():
            try:
                await node.ask(nothing, "mend", holders.share, stripe, pack_bits(damaged[node]), body=piece)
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
            raise unsound("its segments do not code to its blocks")
        return pieces_of(blocks, new), pieces_of(blocks, damaged)

    async def _by_shortcuts(self, stripe: int, damaged: dict[Remote, int]) -> dict[Remote, Buffer] | None:
        """The pieces to mend, from the smallest bundles that suffice. None if the stripe must be decoded."""
        holders, lost = self._holders, bits.union(damaged.values())
        if lost.bit_count() > _MOST_SHORTCUTS:
            return None
        sound = {node: holders.places(node, stripe) for node in holders.nodes}
        held = bits.union(sound.values())
        ways = await self._crew.work(
            lambda: {place: holders.scheme.shortcut(place, held) for place in bits.members(lost)}
        )
        if None in ways.values():
            return None
        needed, asked = bits.union(bits.of(way or ()) for way in ways.values()), []
        for node, own in sound.items():
            if own & needed:
                asked.append(self._reader.ask(node, stripe, own & needed))
                needed &= ~own
        # The damaged blocks are read too, for the paths in their proofs.
        old = [self._reader.ask(node, stripe, own) for node, own in damaged.items()]
        await self._crew.all_of(asked + old)
        if any(promise.error for promise in asked + old):
            return None
        blocks = {place: block.data for promise in asked for place, block in promise.result().items()}
        paths = {
            place: proofs.path_of(block.proof) for promise in old for place, block in promise.result().items()
        }

        def rebuild() -> dict[Remote, Buffer] | None:
            rebuilt = {}
            for place, way in ways.items():
                data = bytearray(holders.record.shape.block_size)
                kernels().xor_blocks(
                    data, b"".join(blocks[other] for other in way or ()), range(len(way or ()))
                )
                rebuilt[place] = Block(data, proofs.proof(stripe, place, proofs.leaf(data), paths[place]))
                if not holders.record.vouches_for(stripe, place, rebuilt[place]):
                    return None
            return pieces_of(rebuilt, damaged)

        return await self._crew.work(rebuild)
