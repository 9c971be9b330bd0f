"""One fetch from start to end: the head, the manifest, every segment, and the result put in place."""

import enum
import logging
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from p2pfountain.content.head import Head
from p2pfountain.content.manifest import BLOCK_SIZE, Manifest, digest
from p2pfountain.errors import FountainError
from p2pfountain.swarm import bits
from p2pfountain.swarm.jobs import Job, Writable
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.schedule import Schedule
from p2pfountain.swarm.supply import Supply
from p2pfountain.wire.session import Address

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

log = logging.getLogger("p2pfountain")
T = TypeVar("T")
_QUICKEST_TICK, _SLOWEST_TICK = 0.01, 0.1


class _Outcome(enum.Enum):
    SHORT = enum.auto()
    WRONG = enum.auto()
    RIGHT = enum.auto()


class Download:
    """`on_end` is called once, when `complete` or `error` has been set."""

    def __init__(self, share: "Share", target: Writable, on_end: Callable[[], None]) -> None:
        self._share, self._target, self._on_end = share, target, on_end
        self._schedule = Schedule(self._begin)
        self.tick_at = 0.0
        self.complete = False
        self.error: FountainError | None = None
        self.manifest: Manifest | None = None
        self.busy = False  # with our own disk, so no source is to blame for the wait
        self.sources: Counter[Address] = Counter()
        self.blocks_needed = 0
        self._verified_bytes = 0

    @property
    def blocks_received(self) -> int:
        return self.sources.total()

    @property
    def useful_bytes(self) -> int:
        segments = self._share.segments
        return self._verified_bytes + sum(
            min(partial.count * BLOCK_SIZE, segments[index].length)
            for index, partial in self._schedule.open.items()
            if index >= self._share.first_content
        )

    @property
    def advance(self) -> int:
        """A measure that grows with every useful block, also of the manifest."""
        return (self._share.have.bit_count() << 13) + sum(p.count for p in self._schedule.open.values())

    def _run(self, work: Callable[[], T], done: Callable[[float, T], None]) -> None:
        def unless_ended(now: float, result: T) -> None:
            if self._share.download is self:
                done(now, result)

        self._share.host.jobs.append(Job(self._share, work, unless_ended, self.fail))

    def fail(self, now: float, error: FountainError) -> None:
        if self._share.download is self:
            self.error = error
            self._share.host.remove(self._share)
            self._on_end()

    def on_head(self, now: float, head: Head) -> None:
        self._want(now, 0, 0)
        if head.inline is not None:
            self._prepare()

    def _want(self, now: float, first: int, present: int) -> None:
        """Start on the share's segments from `first` on, but for those `present`."""
        segments = self._share.segments[first:]
        self.blocks_needed += sum(-(-segment.length // BLOCK_SIZE) for segment in segments)
        self._schedule.unopened |= bits.span(first, len(segments)) & ~present
        self.tick(now)

    def _prepare(self) -> None:
        share, self.busy = self._share, True

        def prepare() -> tuple[Manifest, set[int]]:
            manifest = Manifest.decode(bytes(share.encoded_manifest))
            return manifest, self._target.prepare(manifest)

        def prepared(now: float, result: tuple[Manifest, set[int]]) -> None:
            (self.manifest, present), self.busy = result, False
            share.segments += self.manifest.segments
            self._verified_bytes = sum(self.manifest.segments[index].length for index in present)
            share.gain(bits.of(present) << share.first_content)
            self._want(now, share.first_content, share.have)
            self._finish_if_whole()

        self._run(prepare, prepared)

    def _begin(self, index: int) -> Partial:
        return Partial(index, self._share.code(index), self._share.host.coder)

    def on_blocks(
        self, now: float, supply: Supply, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        count = len(blocks) // BLOCK_SIZE
        self.sources[supply.session.route.address] += count
        supply.on_blocks(now, count)
        partial = self._schedule.open.get(segment)
        if partial:
            partial.pay(supply, count)
            partial.add(stream, position, count, blocks)
            self._solve_if_ready(partial)
        if not supply.dry:
            self._schedule.top_up(now, supply)

    def on_offer(self, now: float, supply: Supply) -> None:
        self._schedule.top_up(now, supply)

    def on_decline(self, now: float, supply: Supply, segment: int, count: int) -> None:
        if partial := self._schedule.open.get(segment):
            partial.pay(supply, min(count, max(partial.credit.get(supply, 0), 0)))
            supply.disappoint(now)

    def on_gone(self, now: float, supply: Supply, segments: int = -1) -> None:
        """`supply` will send no more of these segments."""
        for index, partial in self._schedule.open.items():
            if segments >> index & 1:
                partial.forgive(supply)
        self.tick_at = now

    def tick(self, now: float) -> None:
        supplies = sorted(
            (peer.supply for peer in self._share.peers.values()), key=lambda supply: -supply.rate
        )
        for supply in supplies:
            self._schedule.top_up(now, supply)
        for supply in supplies:
            if supply.dry:
                self._schedule.take_over(now, supply)
        rtt = min((supply.session.flight.rtt for supply in supplies), default=_SLOWEST_TICK)
        self.tick_at = now + min(max(rtt, _QUICKEST_TICK), _SLOWEST_TICK)

    def _solve_if_ready(self, partial: Partial) -> None:
        if partial.solving or partial.count < partial.solve_at:
            return
        share, index, code = self._share, partial.index, partial.code
        out = share.host.coder.take(code.composite_size)
        solve = partial.attempt(out)

        def work() -> _Outcome:
            if not solve():
                return _Outcome.SHORT
            if digest(out[: code.size]) != share.segments[index].digest:
                return _Outcome.WRONG
            if index < share.first_content:
                share.manifest_piece(index)[:] = out[: code.size]
            else:
                self._target.write(index - share.first_content, out[: code.size])
            return _Outcome.RIGHT

        self._run(work, lambda now, outcome: self._on_outcome(now, partial, out, outcome))

    def _on_outcome(self, now: float, partial: Partial, out: memoryview, outcome: _Outcome) -> None:
        share, index = self._share, partial.index
        self.tick_at = now
        if outcome is not _Outcome.RIGHT:
            share.host.coder.give(out)
            partial.fell_short()
            if outcome is _Outcome.SHORT and partial.solve_at <= partial.capacity:
                self._solve_if_ready(partial)
                return
            if outcome is _Outcome.WRONG:
                log.warning("a source sent false blocks for segment %d; fetching it again", index)
            self._schedule.close(partial, again=True)
            return
        partial.solving = False
        self._schedule.close(partial, again=False)
        if all(peer.supply.have >> index & 1 for peer in share.peers.values()):
            share.host.coder.give(out)
        else:
            share.host.library.donate(now, share, index, out)
        share.gain(1 << index)
        if index >= share.first_content:
            self._verified_bytes += share.segments[index].length
            self._finish_if_whole()
        elif share.have.bit_count() == share.first_content:
            self._prepare()

    def _finish_if_whole(self) -> None:
        def finished(now: float, _: None) -> None:
            self.complete, self.busy = True, False
            self._share.on_fetched(now)
            self._on_end()

        if not self._schedule.open and not self._schedule.unopened:
            self.busy = True
            self._run(self._target.finish, finished)

    def abandon(self) -> None:
        for partial in list(self._schedule.open.values()):
            self._schedule.close(partial, again=False)
