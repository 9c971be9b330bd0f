"""Reading stripes from whichever nodes are left. Only verified segments are returned.

It asks for just enough blocks, from the nodes with the fewest bytes outstanding. What is late is asked of
others as well. Blocks are verified one by one only after a segment's hash has failed.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.formats.manifest import digest
from p2pfountain.runtime import bits
from p2pfountain.runtime.bits import pack_bits
from p2pfountain.runtime.tasks import Promise
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.remote import Remote
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.record import invalid_record
from p2pfountain.storage.server.shard_file import Block, split_piece
from p2pfountain.wire.fields import ProtocolError

T = TypeVar("T")
_TICK = 0.25  # seconds between looks for late answers, and between calls to silent nodes
_PATIENCE = 1.0  # seconds, and some round trips, before silence counts against a node
_SLOWER = 3  # an answer is late after this many times as long as the first half of its stripe took


class TooFewShardsError(NoProgressError):
    """Too few intact blocks can be had. `levels` are those that the stripe can still give."""

    def __init__(self, levels: set[int]) -> None:
        super().__init__("too few intact blocks are left on the nodes that answer.")
        self.levels = levels


class _Asked(NamedTuple):
    node: Remote
    shards: int
    at: float


@dataclass
class _Stripe:
    index: int
    began: float
    half_at: float | None = None
    blocks: dict[int, tuple[Block, Remote]] = field(default_factory=dict)
    asked: dict[Promise[dict[int, Block]], _Asked] = field(default_factory=dict)
    requested: Counter[Remote] = field(default_factory=Counter)  # bitmaps of what each has been asked for
    # Bitmaps of the corrupt blocks. They are by address, so that a node is not asked again in a new session.
    corrupt: Counter[Address] = field(default_factory=Counter)


class Reader:
    """Reads and decodes the stripes of one share."""

    def __init__(self, holders: Holders) -> None:
        self._holders, self._tasks = holders, holders.tasks
        self._record, self._scheme = holders.record, holders.scheme
        self.blocks_read = 0
        self.corrupt_blocks = Counter[Remote]()
        self._watchdogs: dict[Remote, Watchdog] = {}

    def ask(self, node: Remote, stripe: int, shards: int) -> Promise[dict[int, Block]]:
        """Request some of a node's blocks of a stripe. They come unverified, by shard."""
        shape = self._record.shape
        size = shape.shard_file(shards).piece_size

        def read(piece: memoryview) -> dict[int, Block]:
            if len(piece) != size:
                raise ProtocolError("a piece of the wrong size")
            self.blocks_read += shards.bit_count()
            return dict(split_piece(piece, shards, shape.block_size, shape.proof_size))

        self._silent_for(node)  # so that the time for which it was idle does not count
        return node.ask(read, RequestKind.READ, self._holders.share, stripe, pack_bits(shards), longest=size)

    async def read(
        self,
        index: int,
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
        wanted: Collection[int] = (),
    ) -> T:
        """Decode and verify a stripe, and return what `use` makes of its segments, by level, in a job.

        While the stripe could give none of the `wanted` levels, this waits for nodes to return, for ever.
        """
        if not (levels := self._record.segments(index, levels).keys()):
            return await self._tasks.work(lambda: use({}))
        stripe = _Stripe(index, self._tasks.now)
        while True:
            chosen = await self._collect(stripe, levels, wanted)
            corrupt, result = await self._tasks.work(lambda: self._decode(stripe, chosen, levels, use))  # noqa: B023 (awaited at once)
            if result:
                self._holders.pool.confirm_progress()
                return result[0]
            for shard in corrupt:
                _, node = stripe.blocks.pop(shard)
                self.corrupt_blocks[node] += 1
                stripe.corrupt[node.address] |= 1 << shard

    def _decode(
        self,
        stripe: _Stripe,
        chosen: list[int],
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
    ) -> tuple[list[int], list[T]]:
        """Returns the shards whose blocks are corrupt, or else a list with the result of `use`."""
        decoded = self._scheme.decode({shard: stripe.blocks[shard][0].data for shard in chosen}, levels)
        segments = self._record.segments(stripe.index, levels)
        parts = {level: decoded[level][: segment.length] for level, segment in segments.items()}
        if all(digest(parts[level]) == segment.digest for level, segment in segments.items()):
            return [], [use(parts)]
        corrupt = [
            shard
            for shard, (block, _) in stripe.blocks.items()
            if not self._record.verifies(stripe.index, shard, block)
        ]
        if not corrupt:
            raise invalid_record("its blocks do not decode to its segments")
        return corrupt, []

    async def _collect(self, stripe: _Stripe, levels: Collection[int], wanted: Collection[int]) -> list[int]:
        holders, called_again = self._holders, False
        while True:
            sources = self._sources(stripe)
            if chosen := self._scheme.choose(list(sources), levels):
                asking = Counter[Remote]()
                for shard in chosen:
                    if node := sources[shard]:
                        asking[node] |= 1 << shard
                for node, shards in asking.items():
                    stripe.requested[node] |= shards
                    stripe.asked[self.ask(node, stripe.index, shards)] = _Asked(node, shards, self._tasks.now)
                if await self._wait(stripe, chosen):
                    return chosen
            elif holders.calling:
                await holders.changed
            elif holders.silent and not called_again:
                called_again = True
                holders.call()
            elif (
                not (left := self._scheme.known(bits.of(sources))).intersection(wanted)
                and holders.silent
                and wanted
            ):
                await self._tasks.sleep(_TICK)
                holders.call()
            else:
                raise TooFewShardsError(left)

    def _sources(self, stripe: _Stripe) -> dict[int, Remote | None]:
        """Every available shard, the best first, with the node to ask if it is not here or on its way."""
        self._note_answers(stripe)
        late = [asked for asked in stripe.asked.values() if self._is_late(stripe, asked)]
        sources: dict[int, Remote | None] = dict.fromkeys(stripe.blocks)

        def offer(shards: int, node: Remote | None) -> None:
            for shard in bits.members(shards):
                sources.setdefault(shard, node)

        def offer_rest(node: Remote) -> None:
            tried = stripe.requested[node] | stripe.corrupt[node.address]
            offer(self._holders.shards(node, stripe.index) & ~tried, node)

        nodes = list(self._holders.nodes)
        self._tasks.random.shuffle(nodes)
        nodes.sort(key=lambda node: (self.corrupt_blocks[node], node.load))
        slow = {asked.node for asked in late}.union(filter(self._is_silent, nodes))
        for asked in stripe.asked.values():
            offer(0 if asked in late else asked.shards, None)
        for node in nodes:
            if node not in slow:
                offer_rest(node)
        for asked in late:
            offer(asked.shards, None)
        for node in nodes:
            if node in slow:
                offer_rest(node)
        return sources

    def _note_answers(self, stripe: _Stripe) -> None:
        for promise in [promise for promise in stripe.asked if promise.done]:
            node = stripe.asked.pop(promise).node
            if not promise.error:
                for shard, block in promise.result().items():
                    stripe.blocks.setdefault(shard, (block, node))
        if (
            stripe.half_at is None
            and len(stripe.blocks) >= sum(asked.shards.bit_count() for asked in stripe.asked.values()) > 0
        ):
            stripe.half_at = self._tasks.now

    async def _wait(self, stripe: _Stripe, chosen: list[int]) -> bool:
        """Wait for the chosen shards. Returns False as soon as one of them has failed or is late."""
        while lacking := bits.of(shard for shard in chosen if shard not in stripe.blocks):
            await self._tasks.any_of(stripe.asked, _TICK)
            self._note_answers(stripe)
            lacking &= ~bits.of(stripe.blocks)
            if lacking & ~bits.union(
                asked.shards for asked in stripe.asked.values() if not self._is_late(stripe, asked)
            ):
                return False
        return True

    def _silent_for(self, node: Remote) -> float:
        """The seconds for which the node has owed an answer and has sent nothing."""
        now = self._tasks.now
        if node not in self._watchdogs:
            self._watchdogs[node] = Watchdog(now)
        return self._watchdogs[node].stalled_for(now, node.packets_in + node.answers, busy=not node.load)

    def _is_silent(self, node: Remote) -> bool:
        return self._silent_for(node) > _PATIENCE + 4 * node.session.rtt

    def _is_late(self, stripe: _Stripe, asked: _Asked) -> bool:
        if stripe.half_at is not None and self._tasks.now > asked.at + _TICK + _SLOWER * (
            stripe.half_at - stripe.began
        ):
            return True
        return self._is_silent(asked.node)
