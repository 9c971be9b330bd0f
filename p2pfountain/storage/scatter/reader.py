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
from p2pfountain.formats.manifest import Buffer, digest
from p2pfountain.runtime import bits
from p2pfountain.runtime.bits import pack_bits
from p2pfountain.runtime.recent import Recent
from p2pfountain.runtime.tasks import Promise
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.storage.heap import keep_freed
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.remote import Remote
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.record import invalid_record
from p2pfountain.storage.scatter.shape import Shape
from p2pfountain.storage.server.shard_file import Block, split_piece
from p2pfountain.wire.fields import ProtocolError

T = TypeVar("T")
_TICK = 0.25  # seconds between looks for late answers, and between calls to silent nodes
_PATIENCE = 1.0  # seconds, and some round trips, before silence counts against a node
_SLOWER = 3  # an answer is late after this many times as long as the first half of its stripe took
_KEPT_FREE = 60 << 20  # bytes: the pieces of all the stripes on their way
_CHOICES = 16  # that are remembered; more than are in use at once


class TooFewShardsError(NoProgressError):
    """Too few intact blocks can be had. `levels` are those that the stripe can still give."""

    def __init__(self, levels: set[int]) -> None:
        super().__init__("too few intact blocks are left on the nodes that answer.")
        self.levels = levels


class Piece(NamedTuple):
    """A node's answer with some blocks of a stripe. They are not verified."""

    node: Remote
    shards: int
    data: memoryview
    shape: Shape

    def blocks(self) -> dict[int, Block]:
        return dict(split_piece(self.data, self.shards, self.shape.block_size, self.shape.proof_size))


class _Source(NamedTuple):
    shards: int
    node: Remote | None  # the one to ask, or None if they are here or on their way


class _Choice(NamedTuple):
    """Shards that decode some levels: in the order for `Scheme.decode`, and as a bitmap."""

    order: list[int]
    shards: int


class _Asked(NamedTuple):
    node: Remote
    shards: int
    at: float


@dataclass
class ReadGroup:
    """Reads that begin together and ask the same nodes first, so that each node wakes once for them all."""

    ranking: list[Remote] | None = None


@dataclass
class _Stripe:
    index: int
    began: float
    group: ReadGroup | None  # until its first requests
    half_at: float | None = None
    pieces: list[tuple[Piece, int]] = field(default_factory=list)  # each with the shards taken from it
    held: int = 0  # all of those
    asked: dict[Promise[Piece], _Asked] = field(default_factory=dict)
    requested: Counter[Remote] = field(default_factory=Counter)  # bitmaps of what each has been asked for
    # Bitmaps of the corrupt blocks. They are by address, so that a node is not asked again in a new session.
    corrupt: Counter[Address] = field(default_factory=Counter)


class Reader:
    """Reads and decodes the stripes of one share."""

    def __init__(self, holders: Holders) -> None:
        keep_freed(_KEPT_FREE)
        self._holders, self._tasks = holders, holders.tasks
        self._record, self._scheme = holders.record, holders.scheme
        self.blocks_read = 0
        self.corrupt_blocks = Counter[Remote]()
        self._watchdogs: dict[Remote, Watchdog] = {}
        self._choices = Recent[object, _Choice](_CHOICES)

    def ask(self, node: Remote, stripe: int, shards: int) -> Promise[Piece]:
        """Request some of a node's blocks of a stripe."""
        shape = self._record.shape
        size = shape.shard_file(shards).piece_size

        def read(piece: memoryview) -> Piece:
            if len(piece) != size:
                raise ProtocolError("a piece of the wrong size")
            self.blocks_read += shards.bit_count()
            return Piece(node, shards, piece, shape)

        self._silent_for(node)  # so that the time for which it was idle does not count
        return node.ask(read, RequestKind.READ, self._holders.share, stripe, pack_bits(shards), longest=size)

    async def read(
        self,
        index: int,
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
        wanted: Collection[int] = (),
        group: ReadGroup | None = None,
    ) -> T:
        """Decode and verify a stripe, and return what `use` makes of its segments, by level, in a job.

        While the stripe could give none of the `wanted` levels, this waits for nodes to return, for ever.
        """
        if not (levels := self._record.segments(index, levels).keys()):
            return await self._tasks.work(lambda: use({}))
        stripe = _Stripe(index, self._tasks.now, group)
        while True:
            chosen = await self._collect(stripe, levels, wanted)
            corrupt, result = await self._tasks.work(lambda: self._decode(stripe, chosen, levels, use))  # noqa: B023 (awaited at once)
            if result:
                self._holders.pool.confirm_progress()
                return result[0]
            for at, (piece, taken) in enumerate(stripe.pieces):
                if bad := taken & corrupt:
                    stripe.pieces[at] = piece, taken ^ bad
                    self.corrupt_blocks[piece.node] += bad.bit_count()
                    stripe.corrupt[piece.node.address] |= bad
            stripe.held &= ~corrupt

    def _decode(
        self,
        stripe: _Stripe,
        chosen: list[int],
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
    ) -> tuple[int, list[T]]:
        """Returns the bitmap of the corrupt blocks, or else a list with the result of `use`."""
        size, blocks = self._record.shape.block_size, dict[int, Buffer]()
        for piece, taken in stripe.pieces:
            for row, shard in enumerate(bits.members(piece.shards)):
                if taken >> shard & 1:
                    blocks[shard] = piece.data[row * size : (row + 1) * size]
        decoded = self._scheme.decode({shard: blocks[shard] for shard in chosen}, levels)
        segments = self._record.segments(stripe.index, levels)
        parts = {level: decoded[level][: segment.length] for level, segment in segments.items()}
        if all(digest(parts[level]) == segment.digest for level, segment in segments.items()):
            return 0, [use(parts)]
        corrupt = bits.of(
            shard
            for piece, taken in stripe.pieces
            for shard, block in piece.blocks().items()
            if taken >> shard & 1 and not self._record.verifies(stripe.index, shard, block)
        )
        if not corrupt:
            raise invalid_record("its blocks do not decode to its segments")
        return corrupt, []

    async def _collect(self, stripe: _Stripe, levels: Collection[int], wanted: Collection[int]) -> list[int]:
        holders, called_again = self._holders, False
        while True:
            sources = self._sources(stripe)
            if chosen := self._choose(sources, levels):
                for offered, node in sources:
                    if node and (shards := offered & chosen.shards):
                        stripe.requested[node] |= shards
                        asked = _Asked(node, shards, self._tasks.now)
                        stripe.asked[self.ask(node, stripe.index, shards)] = asked
                if await self._wait(stripe, chosen.shards):
                    return chosen.order
            elif holders.calling:
                await holders.changed
            elif holders.silent and not called_again:
                called_again = True
                holders.call()
            elif (
                (left := self._scheme.known(bits.union(each.shards for each in sources))).isdisjoint(wanted)
                and holders.silent
                and wanted
            ):
                await self._tasks.sleep(_TICK)
                holders.call()
            else:
                raise TooFewShardsError(left)

    def _choose(self, sources: list[_Source], levels: Collection[int]) -> _Choice | None:
        """The first shards of `sources` that decode these levels, or None if they are too few."""
        key = tuple(source.shards for source in sources), frozenset(levels)
        if key not in self._choices:
            offered = [shard for source in sources for shard in bits.members(source.shards)]
            if not (order := self._scheme.choose(offered, levels)):
                return None
            self._choices.put(key, _Choice(order, bits.of(order)))
        return self._choices[key]

    def _sources(self, stripe: _Stripe) -> list[_Source]:
        """Every available shard once, the best first."""
        self._note_answers(stripe)
        late = [asked for asked in stripe.asked.values() if self._is_late(stripe, asked)]
        sources, offered = [_Source(taken, None) for _, taken in stripe.pieces], stripe.held

        def offer(shards: int, node: Remote | None) -> None:
            nonlocal offered
            if new := shards & ~offered:
                sources.append(_Source(new, node))
                offered |= new

        def offer_rest(node: Remote) -> None:
            tried = stripe.requested[node] | stripe.corrupt[node.address]
            offer(self._holders.shards(node, stripe.index) & ~tried, node)

        group, stripe.group = stripe.group or ReadGroup(), None
        nodes = group.ranking = group.ranking or self._rank()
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

    def _rank(self) -> list[Remote]:
        nodes = list(self._holders.nodes)
        self._tasks.random.shuffle(nodes)
        return sorted(nodes, key=lambda node: (self.corrupt_blocks[node], node.load))

    def _note_answers(self, stripe: _Stripe) -> None:
        for promise in [promise for promise in stripe.asked if promise.done]:
            del stripe.asked[promise]
            if not promise.error and (new := (piece := promise.result()).shards & ~stripe.held):
                stripe.pieces.append((piece, new))
                stripe.held |= new
        awaited = sum(asked.shards.bit_count() for asked in stripe.asked.values())
        if stripe.half_at is None and stripe.held.bit_count() >= awaited > 0:
            stripe.half_at = self._tasks.now

    async def _wait(self, stripe: _Stripe, chosen: int) -> bool:
        """Wait for the chosen shards. Returns False as soon as one of them has failed or is late."""
        while chosen & ~stripe.held:
            await self._tasks.any_of(stripe.asked, _TICK)
            self._note_answers(stripe)
            lacking = chosen & ~stripe.held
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
