"""A daemon's share whose content is fixed, kept served whatever happens to its files or sources."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio

from p2pfountain.errors import FountainError, NoProgressError, StorageError
from p2pfountain.files.source.inspection import Findings
from p2pfountain.formats.names import portable
from p2pfountain.node.daemon.logs import log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.entry import Entry, GoneError, State
from p2pfountain.node.daemon.shares.mirror import Mirror
from p2pfountain.node.daemon.shares.publishing import open_key
from p2pfountain.node.daemon.shares.repairer import Repairer
from p2pfountain.node.daemon.shares.wording import complaint, how_to_renew
from p2pfountain.node.results import Progress
from p2pfountain.runtime import bits
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.share import Share

_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_SETTLING = 0.1  # the hash cache does not trust a file that was written just now
# After an inspection, the next waits this many times as long as it took, but no more than `_LONGEST_REST`.
_REST, _LONGEST_REST = 4, 600.0
_Result = TypeVar("_Result")


class FixedEntry(Entry):
    """Once `id` is known, no other content is served from the path: it may be half restored."""

    def __init__(self, node: DaemonNode, copy: Copy) -> None:
        super().__init__(node, copy)
        self._repairer = Repairer(node, copy, self._mirror) if self._mirror else None
        self._own: Share | None = None
        self._unreadable = 0  # the set of segments that the last inspection found damaged
        self._has_published = False
        self._pause = trio.CancelScope()

    def on_checked(self, present: bool) -> None:
        """Look at the files again, if their path has come or gone, or serving them has shown a change."""
        share = self.share
        if self.state is State.MISSING:
            is_due = present
        elif not self.is_served or not present:
            is_due = self.is_served
        elif self._repairer and self._repairer.is_fetching:
            is_due = bool(share and self._node.source_root(share))  # Another path serves it now.
        elif share and share is not self._own:  # That of another path, which may be worse off than this.
            is_due = not self._unreadable and bool(share.damage.segments or self._node.is_repairing(share))
        else:
            is_due = not share or share.damage.segments != self._unreadable
        if is_due:
            self._pause.cancel()

    def on_outline(self, outline: bytes) -> None:
        """Look at the files again if they have changed, unless that is the work of a repair."""
        is_writing = (share := self.share) and share.fetch and share.fetch.busy
        if self.copy.findings and outline != self.copy.findings.outline and not is_writing:
            self._pause.cancel()
            if self._repairer:
                self._repairer.on_change()

    async def _keep(self, announce: Callable[..., None]) -> None:
        retry = _FIRST_RETRY
        while True:
            try:
                findings = await self._serve(await self._examine(announce), announce)
            except Exception as error:
                await self._withdraw()
                await self._on_failure(self._node.faults.contain(Part.SHARE, error))
                with trio.move_on_after(retry) as self._pause:
                    await trio.sleep_forever()
                # A fetch that got nowhere may have waited long already, and its source may be back any time.
                retry = retry if self.state is State.FETCHING else min(2 * retry, _LAST_RETRY)
                continue
            retry = _FIRST_RETRY
            with trio.CancelScope() as self._pause:
                if self._mirror and self._repairer and self._repairer.is_needed(findings):
                    await trio.sleep_until(self._repairer.due_at)
                    try:
                        await self._repairer.run(self._withdraw)
                    finally:
                        self._own = self._own or self._mirror.take_share()
                else:
                    await trio.sleep_forever()

    async def _examine(self, announce: Callable[..., None]) -> Findings:
        """Find out what is at the path. A mirror that has nothing there is fetched first."""
        copy, mirror = self.copy, self._mirror
        await trio.to_thread.run_sync(copy.load)
        if self.wish.publish and not copy.key:
            # Only a path that is new to the node gets a new key. Its followers know the old one.
            await open_key(self._node, copy, log.warning, may_make=self.configured and not copy.was_published)
        if mirror:
            if not (is_vacant := await trio.to_thread.run_sync(copy.is_vacant)):
                await self._recognize()
            # An empty folder is the whole of a share that has no entries.
            is_new = not copy.is_ours and (
                is_vacant or (self.wish.overwrite and (copy.findings or not copy.source))
            )
            if is_new or (is_vacant and not await self._is_whole()):
                await self._fetch(mirror, announce)
            if not copy.source:
                self.state, self._done, self._total = State.FETCHING, 0, 0
                self.tried.set()
                await mirror.learn_manifest()
        elif not copy.id:
            await self._in_thread(copy.scan_configured)
            for warning in copy.warnings:
                log.warning("%s", warning.replace("Add --preserve", "Set preserve = true"))
        else:
            await self._recognize()
        if not copy.source:
            again = how_to_renew(self.wish, self.configured, "it")
            raise StorageError(f"its files have changed. Restore them, or {again}.")
        return await self._inspect()

    async def _recognize(self) -> None:
        if not self.copy.source:
            await self._in_thread(self.copy.recognize)

    async def _is_whole(self) -> bool:
        source = self.copy.source
        return bool(source and not source.entries) and await self._is_present()

    async def _inspect(self) -> Findings:
        doubted = self._own.damage.segments ^ self._unreadable if self._own else 0
        first = len(self.copy.head.segments) if self.copy.head else 0
        began = time.monotonic()
        findings = await self._in_thread(
            partial(self.copy.inspect, doubted=list(bits.members(doubted >> first)))
        )
        self.check_at = (now := time.monotonic()) + min(_REST * (now - began), _LONGEST_REST)
        return findings

    async def _in_thread(self, work: Callable[[Callable[[int, int], None]], _Result]) -> _Result:
        def on_hashed(done: int, total: int) -> None:
            if not self.is_served:
                self._done, self._total = done, total

        return await self._node.in_thread(work, on_hashed)

    async def _serve(self, findings: Findings, announce: Callable[..., None]) -> Findings:
        """Serve what `findings` says is right, or raise why nothing is."""
        copy, node = self.copy, self._node
        assert copy.source and copy.head
        manifest = copy.source.manifest
        if self._mirror:
            await trio.to_thread.run_sync(self._mirror.check_is_ours)
        await trio.to_thread.run_sync(copy.keep)
        if not self._mirror and (
            b"" in findings.missing or 0 < len(manifest.entries) == len(findings.missing)
        ):
            await trio.to_thread.run_sync(copy.check_disks)
            raise GoneError
        if self._repairer and self._repairer.on_findings(findings):
            log.info("repaired %s", self)
        obstacle, error = self._repairer.obstacle if self._repairer else "", None
        if obstacle or not findings.is_whole:
            error = StorageError(complaint(findings, self.wish, self.configured, obstacle))
        is_all_wrong = len(findings.damaged) == len(manifest.segments) and b"" in findings.changed
        if error and is_all_wrong and not self.wish.overwrite:
            raise error
        self._unreadable = bits.of(findings.damaged) << len(copy.head.segments)
        other = node.host.shares.get(copy.head.id)
        # Of several paths with this content, one that is whole serves it.
        gives_way = other and not self._unreadable and (not other.fetch or node.is_repairing(other))
        if not other or other is self._own or gives_way:
            if other and other.fetch:
                await node.withdraw(other)
            if not other or node.source_root(other) != copy.source.root:
                other = await node.serve_source(copy.source, copy.head)
            self._own = other
            node.set_unreadable(other, self._unreadable)
        if copy.key and not self._has_published:
            await self._publish()
        self._report(State.SEEDING if findings.is_whole else State.DAMAGED, error, announce)
        self._done = self._total = manifest.size
        return findings

    async def _publish(self) -> None:
        """Make the share, which must be served, its channel's newest version. See `Publisher.publish`."""
        assert self.copy.key and self.id
        publisher, name = self._node.channels.publisher(self.copy.key), portable(self.wish.path.name)
        if version := await publisher.publish(self.id, name, self.wish.peers, again=self.copy.is_added_now):
            log.info("%s is version %d of its channel", self, version.number)
        self._has_published = True

    async def _on_failure(self, error: FountainError) -> None:
        state, error = self._classify(error)
        if state is State.FAILED and not self._mirror and not await self._is_present():
            state, error = State.MISSING, GoneError()
        self._report(state, error)

    async def _is_present(self) -> bool:
        return await trio.to_thread.run_sync(os.path.exists, self.wish.path, abandon_on_cancel=True)

    async def _withdraw(self) -> None:
        own, self._own = self._own, None
        if own:
            await self._node.withdraw(own)

    async def _fetch(self, mirror: Mirror, announce: Callable[..., None]) -> None:
        def on_progress(progress: Progress) -> None:
            if self.state is not State.FETCHING and not self.error:
                log.info("fetching %s", self)
            self.state, self._done, self._total = State.FETCHING, progress.bytes, progress.total
            if progress.sources or not isinstance(self.error, NoProgressError):
                self.error = None
            self.tried.set()

        await self._withdraw()
        try:
            await mirror.fetch(self.configured, on_progress)
        finally:
            self._own, self._unreadable = mirror.take_share(), 0
        assert self.copy.source
        self._done = self._total = self.copy.source.manifest.size
        self._report(State.SEEDING, None, announce)
        await trio.sleep(_SETTLING)
