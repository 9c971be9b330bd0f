"""Reading stripes from whichever nodes are left. Nothing unverified leaves here.

It asks for just enough blocks, from the nodes that owe least. What is late is asked of others as well. Blocks
are judged one by one only after a segment's hash has failed.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.manifest import digest
from p2pfountain.runtime import bits
from p2pfountain.runtime.tasks import Promise
from p2pfountain.storage.rpc.pool import Remote
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.record import unsound
from p2pfountain.storage.server.shard_file import Block, split_piece
from p2pfountain.wire.fields import ProtocolError, pack_bits

T = TypeVar("T")
_TICK = 0.25
_PATIENCE = 1.0  # seconds, and some round trips, before silence counts against a node
_SLOWER = 3  # times as long as half of a stripe took


class ShortError(NoProgressError):
    """Too few sound blocks are in reach. `levels` are those that a stripe can still give."""

    def __init__(self, levels: set[int]) -> None:
        super().__init__("too few sound blocks are left on the nodes that answer.")
        self.levels = levels


class _Asked(NamedTuple):
    node: Remote
    places: int
    at: float


@dataclass
class _Stripe:
    index: int
    began: float
    half_at: float | None = None
    blocks: dict[int, tuple[Block, Remote]] = field(default_factory=dict)
    asked: dict[Promise[dict[int, Block]], _Asked] = field(default_factory=dict)
    spent: Counter[Remote] = field(default_factory=Counter)  # bitmaps of what each has been asked for


class Reader:
    def __init__(self, holders: Holders) -> None:
        self._holders, self._crew = holders, holders.crew
        self._record, self._scheme = holders.record, holders.scheme
        self.blocks_read = 0
        self.false_blocks = Counter[Remote]()
        self._signs: dict[Remote, tuple[int, float]] = {}

    def ask(self, node: Remote, stripe: int, places: int) -> Promise[dict[int, Block]]:
        shape = self._record.shape
        size = shape.lot(places).piece_size

        def read(piece: memoryview) -> dict[int, Block]:
            if len(piece) != size:
                raise ProtocolError("a piece of the wrong size")
            self.blocks_read += places.bit_count()
            return dict(split_piece(piece, places, shape.block_size, shape.proof_size))

        if not node.load:
            self._signs[node] = node.packets_in + node.answers, self._crew.now
        return node.ask(read, "read", self._holders.share, stripe, pack_bits(places), longest=size)

    async def read(
        self,
        index: int,
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
        wanted: Collection[int] = (),
    ) -> T:
        """`use` runs in a job, on each level's segment.

        While it could give none of the `wanted` levels, it waits for nodes to return, for ever.
        """
        if not (levels := self._record.segments(index, levels).keys()):
            return await self._crew.work(lambda: use({}))
        stripe = _Stripe(index, self._crew.now)
        while True:
            chosen = await self._collect(stripe, levels, wanted)
            false, result = await self._crew.work(lambda: self._decode(stripe, chosen, levels, use))  # noqa: B023 (awaited at once)
            if result:
                return result[0]
            for place in false:
                self.false_blocks[stripe.blocks.pop(place)[1]] += 1

    def _decode(
        self,
        stripe: _Stripe,
        chosen: list[int],
        levels: Collection[int],
        use: Callable[[dict[int, memoryview]], T],
    ) -> tuple[list[int], list[T]]:
        """The places that are false, or else the result."""
        decoded = self._scheme.decode({place: stripe.blocks[place][0].data for place in chosen}, levels)
        segments = self._record.segments(stripe.index, levels)
        parts = {level: decoded[level][: segment.length] for level, segment in segments.items()}
        if all(digest(parts[level]) == segment.digest for level, segment in segments.items()):
            return [], [use(parts)]
        false = [
            place
            for place, (block, _) in stripe.blocks.items()
            if not self._record.vouches_for(stripe.index, place, block)
        ]
        if not false:
            raise unsound("its blocks do not decode to its segments")
        return false, []

    async def _collect(self, stripe: _Stripe, levels: Collection[int], wanted: Collection[int]) -> list[int]:
        holders, called_again = self._holders, False
        while True:
            sources = self._sources(stripe)
            if chosen := self._scheme.choose(list(sources), levels):
                asking = Counter[Remote]()
                for place in chosen:
                    if node := sources[place]:
                        asking[node] |= 1 << place
                for node, places in asking.items():
                    stripe.spent[node] |= places
                    stripe.asked[self.ask(node, stripe.index, places)] = _Asked(node, places, self._crew.now)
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
                await self._crew.sleep(_TICK)
                holders.call()
            else:
                raise ShortError(left)

    def _sources(self, stripe: _Stripe) -> dict[int, Remote | None]:
        """Every place in reach, the best first, with the node to ask if it is not here or on its way."""
        self._take_in(stripe)
        late = [asked for asked in stripe.asked.values() if self._is_late(stripe, asked)]
        sources: dict[int, Remote | None] = dict.fromkeys(stripe.blocks)

        def offer(places: int, node: Remote | None) -> None:
            for place in bits.members(places):
                sources.setdefault(place, node)

        def offer_rest(node: Remote) -> None:
            offer(self._holders.places(node, stripe.index) & ~stripe.spent[node], node)

        nodes = list(self._holders.nodes)
        self._crew.host.random.shuffle(nodes)
        nodes.sort(key=lambda node: (self.false_blocks[node], node.load))
        slow = {asked.node for asked in late}.union(filter(self._is_silent, nodes))
        for asked in stripe.asked.values():
            offer(0 if asked in late else asked.places, None)
        for node in nodes:
            if node not in slow:
                offer_rest(node)
        for asked in late:
            offer(asked.places, None)
        for node in nodes:
            if node in slow:
                offer_rest(node)
        return sources

    def _take_in(self, stripe: _Stripe) -> None:
        for promise in [promise for promise in stripe.asked if promise.done]:
            node = stripe.asked.pop(promise).node
            if not promise.error:
                for place, block in promise.result().items():
                    stripe.blocks.setdefault(place, (block, node))
        if (
            stripe.half_at is None
            and len(stripe.blocks) >= sum(asked.places.bit_count() for asked in stripe.asked.values()) > 0
        ):
            stripe.half_at = self._crew.now

    async def _wait(self, stripe: _Stripe, chosen: list[int]) -> bool:
        """Whether the chosen places have all come. False as soon as one of them is in doubt."""
        while lacking := bits.of(place for place in chosen if place not in stripe.blocks):
            await self._crew.any_of(stripe.asked, _TICK)
            self._take_in(stripe)
            lacking &= ~bits.of(stripe.blocks)
            if lacking & ~bits.union(
                asked.places for asked in stripe.asked.values() if not self._is_late(stripe, asked)
            ):
                return False
        return True

    def _is_silent(self, node: Remote) -> bool:
        now, signs = self._crew.now, node.packets_in + node.answers
        if node not in self._signs or self._signs[node][0] != signs:
            self._signs[node] = signs, now
        return bool(node.load) and now > self._signs[node][1] + _PATIENCE + 4 * node.session.flight.rtt

    def _is_late(self, stripe: _Stripe, asked: _Asked) -> bool:
        if stripe.half_at is not None and self._crew.now > asked.at + _TICK + _SLOWER * (
            stripe.half_at - stripe.began
        ):
            return True
        return self._is_silent(asked.node)
