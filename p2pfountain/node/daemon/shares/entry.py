"""One share of a daemon, and the task that keeps it served whatever happens to its files or sources."""

import enum
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError
from p2pfountain.files.channel.key import ChannelKey
from p2pfountain.files.source.inspection import Findings
from p2pfountain.formats.link import Link, format_id
from p2pfountain.formats.names import portable
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Version
from p2pfountain.node.channels.publisher import Publisher
from p2pfountain.node.daemon.logs import SHORT_ID, log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.disks import DiskGoneError
from p2pfountain.node.daemon.shares.mirror import Mirror
from p2pfountain.node.daemon.shares.publishing import describe_version, open_key
from p2pfountain.node.daemon.shares.repairer import Repairer
from p2pfountain.node.daemon.shares.wording import complaint, for_daemon
from p2pfountain.node.results import Progress
from p2pfountain.runtime import bits
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.share import Share

_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_SETTLING = 0.1  # the hash cache does not trust a file that was written just now
# After an inspection, the next waits this many times as long as it took, but no more than `_LONGEST_REST`.
_REST, _LONGEST_REST = 4, 600.0
_MOST_STRAYS = 10  # that `status` names
_Result = TypeVar("_Result")


class State(enum.StrEnum):
    HASHING = "hashing"
    FETCHING = "fetching"
    SEEDING = "seeding"
    DAMAGED = "damaged"
    MISSING = "missing"
    FAILED = "failed"


class _GoneError(InputError):
    """None of a share's files is at its path."""

    def __init__(self) -> None:
        super().__init__("its files are gone. Restore them, or remove the share.")


class Entry:
    """Once `id` is known, no other content is served from the path: it may be half restored."""

    def __init__(self, node: DaemonNode, copy: Copy) -> None:
        self._node, self.copy, self.wish = node, copy, copy.wish
        self._mirror = Mirror(node, copy, self.wish.link) if self.wish.link else None
        self._repairer = Repairer(node, copy, self._mirror) if self._mirror else None
        self.configured = False
        self.error: FountainError | None = None
        self.state = State.HASHING
        self.tried = trio.Event()  # it is served, being fetched, or known to be in trouble
        self.check_at = 0.0  # by `time.monotonic`, when its files are next to be looked over
        self._done = self._total = 0
        self._own: Share | None = None
        self._unreadable = 0  # the set of segments that the last inspection found damaged
        self._logged = ""  # the last error
        self._has_published = False
        self._life, self._pause, self._ended = trio.CancelScope(), trio.CancelScope(), trio.Event()

    def __str__(self) -> str:
        return printable(str(self.wish.path)) + (f" ({self.bare[:SHORT_ID]})" if self.bare else "")

    @property
    def id(self) -> bytes | None:
        return self.copy.id

    @property
    def bare(self) -> str | None:
        """Its id as users see it."""
        return format_id(self.id) if self.id else None

    @property
    def channel_id(self) -> bytes | None:
        """Of the channel that it publishes or follows, as far as that is known yet."""
        return self.copy.key.first_link.id if self.copy.key else None

    @property
    def _publisher(self) -> Publisher | None:
        return self._node.channels.publishers.get(self.channel_id) if self.channel_id else None

    @property
    def version(self) -> Version | None:
        """The version of its channel that the path holds."""
        version = self._publisher.version if self._publisher else None
        return version if version and version.share_id == self.id else None

    @property
    def newest(self) -> Version | None:
        return self._publisher.newest if self._publisher else None

    @property
    def is_served(self) -> bool:
        return self.state in (State.SEEDING, State.DAMAGED)

    @property
    def share(self) -> Share | None:
        """Paths with the same content have one share between them."""
        is_open = self.id and (self.is_served or self.state is State.FETCHING)
        return self._node.host.shares.get(self.id or b"") if is_open else None

    def is_newest_of(self, key: ChannelKey) -> bool:
        return self.channel_id == key.first_link.id and self.version is not None

    def has_id_starting(self, prefix: str) -> bool:
        """Whether its own id, or its channel's, starts so."""
        ids = self.bare, format_id(self.channel_id, channel=True) if self.channel_id else None
        return any(text and text.startswith(prefix) for text in ids)

    def describe(self, hints: tuple[str, ...]) -> dict[str, Any]:
        share, link, findings = self.share, self.wish.link, self.copy.findings
        name = link.name if link else portable(self.wish.path.name)
        strays = findings.strays if findings and self.is_served else []
        key, publisher = self.copy.key, self._publisher
        channel = str(publisher.link(hints) if publisher else key.link(name, hints)) if key else None
        return describe_version(channel, self.version, self.newest) | {
            "id": self.bare,
            "link": self.id and str(Link(self.id, name, hints)),
            "state": self.state,
            "path": portable(self.wish.path),
            "mirror": link is not None,
            "configured": self.configured,
            "bytes": self._done,
            "total": self._total,
            "peers": len(share.peers) if share else 0,
            "blocks_sent": share.uploader.blocks_sent if share else 0,
            "error": str(self.error) if self.error else None,
            "strays": list(map(portable, strays[:_MOST_STRAYS])),
            "stray_count": len(strays),
            "kept": [],
        }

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

    async def stop(self) -> None:
        self._life.cancel()
        await self._ended.wait()

    async def run(self, announce: Callable[..., None]) -> None:
        """`announce` logs the first success, which a node with many shares does quietly as it starts."""
        try:
            with self._life:
                await self._keep(announce)
            await self._withdraw()
        finally:
            self.tried.set()
            self._ended.set()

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
            again = "reload the node" if self.configured else "add it again"
            raise StorageError(f"its files have changed. Restore them, or {again} for a new link.")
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
            raise _GoneError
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

    def _report(
        self, state: State, error: FountainError | None, announce: Callable[..., None] = log.info
    ) -> None:
        if error and str(error) != self._logged:
            log.warning("share %s: %s", self, error)
        elif state is State.SEEDING is not self.state:
            (log.info if self.tried.is_set() else announce)("seeding %s", self)
        self.state, self.error, self._logged = state, error, str(error or "")
        self.tried.set()

    async def _on_failure(self, error: FountainError) -> None:
        state, error = self._classify(error)
        if state is State.FAILED and not self._mirror and not await self._is_present():
            state, error = State.MISSING, _GoneError()
        self._report(state, error)

    def _classify(self, error: FountainError) -> tuple[State, FountainError]:
        if isinstance(error, NoProgressError):
            return State.FETCHING, NoProgressError(for_daemon(str(error)))
        if isinstance(error, DiskGoneError | _GoneError):
            return State.MISSING, error
        return State.FAILED, FountainError(for_daemon(str(error))) if self._mirror else error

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
