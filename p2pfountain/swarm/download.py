"""One fetch from start to end: the head, the manifest, every segment, and the result put in place."""

import enum
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

from p2pfountain.errors import FountainError
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest, digest
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.runtime.jobs import Job, Selective, Writable
from p2pfountain.swarm.inquest import Inquest
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.rows import Origin, Rows, Run
from p2pfountain.swarm.saver import Saver
from p2pfountain.swarm.schedule import Schedule
from p2pfountain.swarm.supply import Supply
from p2pfountain.swarm.vetting import FIRST_TAG, Vetting
from p2pfountain.wire.session import Address

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

T = TypeVar("T")
_QUICKEST_TICK, _SLOWEST_TICK = 0.01, 0.1
# Between announcements to one neighbour, for each neighbour: so their total does not grow with the number.
_ANNOUNCING = 0.015
# The manifest, the bytes wanted of each segment, the segments that are here, and those begun.
_Prepared = tuple[Manifest, Mapping[int, int], set[int], list[Partial]]


class _Outcome(enum.Enum):
    SHORT = enum.auto()
    WRONG = enum.auto()
    RIGHT = enum.auto()


class Download:
    """`on_end` is called once, when `complete` or `error` has been set."""

    def __init__(self, share: "Share", target: Writable, on_end: Callable[[], None]) -> None:
        self._share, self._target, self._on_end = share, target, on_end
        self.schedule = Schedule(share)
        self.inquest = Inquest(share, self.schedule, self._sift)
        self._vetting = Vetting(share, self.inquest)
        self._saver = Saver(share, self.schedule, target.journal)
        self.is_selective = isinstance(target, Selective) and target.is_selective
        self.tick_at = 0.0
        self.complete = False
        self.error: FountainError | None = None
        self.manifest: Manifest | None = None
        self.busy = False  # with our own disk, so no source is to blame for the wait
        self.sources: Counter[Address] = Counter()
        self.blocks_needed = 0
        self.wanted_bytes = 0
        self._wanted: Mapping[int, int] = {}  # bytes, by the manifest's number for a segment
        self._private = 0  # segments that are kept only in part, and so are never announced or served
        self._verified = 0
        self._verified_bytes = 0
        self._run(target.journal.peers, lambda now, addresses: share.neighbours.recall(addresses))

    @property
    def blocks_received(self) -> int:
        return self.sources.total()

    @property
    def useful_bytes(self) -> int:
        segments, first = self._share.segments, self._share.first_content
        return self._verified_bytes + sum(
            min(partial.rows.count * BLOCK_SIZE, segments[index].length)
            * self._wanted[index - first]
            // segments[index].length
            for index, partial in self.schedule.open.items()
            if index >= first
        )

    @property
    def advance(self) -> int:
        """A measure that grows with every useful block, also of the manifest."""
        return (self._verified << 13) + sum(p.rows.count for p in self.schedule.open.values())

    def rows_of(self, segment: int) -> Rows | None:
        partial = None if self._private >> segment & 1 else self.schedule.open.get(segment)
        return partial.rows if partial and not partial.disputed and not partial.plain else None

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
        self._want(now, list(range(len(head.segments))), 0)
        if head.inline is not None:
            self._prepare()

    def _want(self, now: float, indexes: list[int], present: int) -> None:
        """Start on these segments, but for those `present`."""
        self.blocks_needed += sum(-(-self._share.segments[index].length // BLOCK_SIZE) for index in indexes)
        self.schedule.unopened |= bits.of(indexes) & ~present
        self.schedule.stirred = True
        self.tick(now)

    def _prepare(self) -> None:
        share, first, self.busy = self._share, self._share.first_content, True

        def prepare() -> _Prepared:
            manifest = Manifest.decode(bytes(share.encoded_manifest))
            present = self._target.prepare(manifest)
            if isinstance(self._target, Selective):
                wanted = self._target.wanted
            else:
                wanted = {index: segment.length for index, segment in enumerate(manifest.segments)}

            def begin(index: int) -> Partial | None:
                if index - first not in wanted or index - first in present:
                    return None
                coder = share.host.coder
                return Partial(index, coder.code(manifest.segments[index - first]), coder)

            return manifest, wanted, present, self._saver.load(begin)

        def prepared(now: float, result: _Prepared) -> None:
            (self.manifest, wanted, present, partials), self.busy = result, False
            share.segments += self.manifest.segments
            self._wanted, self.wanted_bytes = wanted, sum(wanted.values())
            self._private = bits.of(
                first + index for index, size in wanted.items() if size < share.segments[first + index].length
            )
            self._verified += len(present)
            self._verified_bytes = sum(wanted[index] for index in present)
            here = bits.of(present) << first
            share.gain(here & ~self._private)
            for partial in partials:
                self._solve_if_ready(self.schedule.adopt(partial))
            self._want(now, [first + index for index in wanted], here | bits.of(self.schedule.open))
            self._finish_if_whole()

        self._run(prepare, prepared)

    def on_blocks(
        self, now: float, origin: Origin, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        supply, count = origin.giver, len(blocks) // BLOCK_SIZE
        assert supply
        self.sources[supply.session.route.address] += count
        if partial := self.schedule.open.get(segment):
            before = partial.rows.count
            if partial.receive(origin, stream, position, count, blocks):
                supply.on_blocks(now, count)
            if origin.relayed not in supply.checked and partial.rows.count > before and not partial.plain:
                self._vetting.begin(now, partial, origin)
            self._solve_if_ready(partial)
        if not supply.dry and supply.room:
            self.schedule.top_up(now, supply)

    def on_decline(self, now: float, supply: Supply, segment: int, count: int) -> None:
        if (partial := self.schedule.open.get(segment)) and (debt := partial.debts.get(supply)):
            partial.pay(supply, min(count, max(debt.credit, 0)))
            if partial.sole is supply and not debt.blocks:
                partial.sole = None
            supply.disappoint(now)
            self.schedule.stirred = True

    def on_finding(self, now: float, supply: Supply, segment: int, tag: int, answer: bytes) -> None:
        if tag >= FIRST_TAG:
            self._vetting.on_finding(now, supply, tag, answer)
        else:
            self.inquest.on_finding(now, supply, segment, tag, answer)

    def on_drop(self, supply: Supply, segment: int) -> None:
        if partial := self.schedule.open.get(segment):
            partial.forgive_relays(supply)
            self.schedule.stirred = True

    def on_gone(self, now: float, supply: Supply, segments: int = -1) -> None:
        """`supply` will send no more of these segments."""
        self.schedule.forgive(supply, segments)
        self.tick_at = now

    def tick(self, now: float) -> None:
        peers, strain = self._share.peers.values(), self._share.host.endpoint.strain
        supplies = sorted((peer.supply for peer in peers), key=lambda supply: -supply.rate)
        self._vetting.poll(now)
        self.inquest.poll(now)
        for partial in self.schedule.open.values():
            self._solve_if_ready(partial)  # what a sifting left may be enough
        self.schedule.review(now, supplies)
        for peer in peers:
            if now >= peer.herald.due_at and not peer.whole:
                # At uneven times, so that the neighbours' requests do not all come at once.
                peer.herald.due_at = now + _ANNOUNCING * strain * len(peers) * (
                    0.5 + self._share.host.random.random()
                )
                peer.herald.announce(self._vetting.cleared(self._public()))
        if not self.busy:
            self._saver.poll(now, self.blocks_needed)
        rtt = min((supply.session.flight.rtt for supply in supplies), default=_SLOWEST_TICK)
        self.tick_at = now + min(max(rtt, _QUICKEST_TICK) * strain, _SLOWEST_TICK)

    def _public(self) -> dict[int, Partial]:
        if not self._private:
            return self.schedule.open
        return {index: p for index, p in self.schedule.open.items() if not self._private >> index & 1}

    def _sift(self, partial: Partial, keep: Callable[[Run], bool]) -> None:
        partial.sift(keep)
        self._share.retract(partial.index)
        self._saver.forget(partial.index)
        self.schedule.stirred, self.tick_at = True, 0.0

    def _solve_if_ready(self, partial: Partial) -> None:
        if partial.rows.count < partial.solve_at or partial.solving or partial.disputed:
            return
        share, index, code = self._share, partial.index, partial.code
        out = share.host.coder.take(code.composite_size)
        solve, trial = partial.attempt(out), self.inquest.trial(index)
        piece = share.manifest_piece(index) if index < share.first_content else None

        def work() -> tuple[_Outcome, list[bytes]]:
            if (solved := solve()) is None:
                return _Outcome.SHORT, []
            if digest(message := solved[: code.size]) != share.segments[index].digest:
                return _Outcome.WRONG, []
            if piece is None:
                self._target.write(index - share.first_content, message)
            else:
                piece[:] = message
            return _Outcome.RIGHT, trial(code.encoder_in(out, solved=True)) if trial else []

        self._run(work, lambda now, result: self._on_outcome(now, partial, out, *result))

    def _on_outcome(
        self, now: float, partial: Partial, out: memoryview, outcome: _Outcome, truths: list[bytes]
    ) -> None:
        partial.solving, self.schedule.stirred, self.tick_at = False, True, now
        if outcome is _Outcome.RIGHT:
            self._on_right(now, partial, out, truths)
            return
        self._share.host.coder.give(out)
        if outcome is _Outcome.WRONG:
            self.inquest.on_wrong(now, partial)
            return
        partial.fell_short()
        if partial.solve_at <= partial.rows.capacity:
            self._solve_if_ready(partial)
        else:
            # Very bad luck, or a source that picks names which decode nothing.
            partial.exclusive = True
            self._sift(partial, lambda run: False)

    def _on_right(self, now: float, partial: Partial, out: memoryview, truths: list[bytes]) -> None:
        share, index = self._share, partial.index
        self.schedule.close(partial)
        self._saver.forget(index)
        private = self._private >> index & 1
        if private or partial.plain or all(peer.supply.have >> index & 1 for peer in share.peers.values()):
            share.host.coder.give(out)
        else:
            share.host.library.donate(now, share, index, out)
        if not private:
            share.gain(1 << index)
        self._verified += 1
        self.inquest.on_right(now, index, truths)
        if index >= share.first_content:
            self._verified_bytes += self._wanted[index - share.first_content]
            self._finish_if_whole()
        elif share.have.bit_count() == share.first_content:
            self._prepare()

    def _finish_if_whole(self) -> None:
        def finished(now: float, _: None) -> None:
            self.complete, self.busy = True, False
            self._share.on_fetched(now)
            self._on_end()

        if not self.schedule.open and not self.schedule.unopened:
            self.busy = True
            self._saver.stop(lambda: self._run(self._target.finish, finished))

    def abandon(self) -> None:
        for partial in list(self.schedule.open.values()):
            self.schedule.close(partial)
