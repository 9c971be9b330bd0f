"""One share of a daemon, and the task that keeps it served whatever happens to its files or sources."""

import enum
import os
from collections.abc import Callable
from typing import Any

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError
from p2pfountain.formats.link import Link, format_id
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.logs import SHORT_ID, log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.results import Progress
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.share import Share

_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_SETTLING = 0.1  # the hash cache does not trust a file that was written just now


class State(enum.StrEnum):
    HASHING = "hashing"
    FETCHING = "fetching"
    SEEDING = "seeding"
    DAMAGED = "damaged"
    MISSING = "missing"
    FAILED = "failed"


class Entry:
    """Once `id` is known, no other content is served from the path: it may be half restored."""

    def __init__(
        self, node: DaemonNode, disk: trio.CapacityLimiter, wish: Wish, share_id: bytes | None
    ) -> None:
        self._node, self._disk, self.wish = node, disk, wish
        self.id = wish.link.id if wish.link else share_id
        self.configured = False
        self.error: FountainError | None = None
        self.tried = trio.Event()  # it is served, being fetched, or known to be in trouble
        self._state = State.HASHING
        self._done = self._total = 0
        self._own: Share | None = None
        self._life, self._pause, self._ended = trio.CancelScope(), trio.CancelScope(), trio.Event()

    def __str__(self) -> str:
        return printable(str(self.wish.path)) + (f" ({format_id(self.id)[:SHORT_ID]})" if self.id else "")

    @property
    def share(self) -> Share | None:
        """Paths with the same content have one share between them."""
        served = self.id and self._state in (State.SEEDING, State.FETCHING)
        return self._node.host.shares.get(self.id or b"") if served else None

    @property
    def state(self) -> State:
        share = self.share
        return State.DAMAGED if share and share.damage.segments else self._state

    def describe(self, hints: tuple[str, ...]) -> dict[str, Any]:
        share, link = self.share, self.wish.link
        name = link.name if link else self.wish.path.name
        return {
            "id": self.id and format_id(self.id),
            "link": self.id and str(Link(self.id, name, hints)),
            "state": self.state,
            "path": str(self.wish.path),
            "mirror": link is not None,
            "configured": self.configured,
            "bytes": self._done,
            "total": self._total,
            "peers": len(share.peers) if share else 0,
            "blocks_sent": share.uploader.blocks_sent if share else 0,
            "error": str(self.error or (share.damage.complaint if share else "")) or None,
        }

    def on_checked(self, present: bool) -> None:
        lost = self._state is State.SEEDING and not (present and self.share)
        if lost or (self._state is State.MISSING and present):
            self._pause.cancel()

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
                await (self._mirror(self.wish.link) if self.wish.link else self._seed())
            except Exception as error:
                await self._on_failure(self._node.faults.contain(Part.SHARE, error))
                self.tried.set()
                with trio.move_on_after(retry) as self._pause:
                    await trio.sleep_forever()
                # A fetch that got nowhere may have waited long already, and its source may be back any time.
                retry = retry if self._state is State.FETCHING else min(2 * retry, _LAST_RETRY)
            else:
                (log.info if self.tried.is_set() else announce)("seeding %s", self)
                self._state, self.error, retry = State.SEEDING, None, _FIRST_RETRY
                self.tried.set()
                if self.wish.link:
                    await self._keep_hashes()
                with trio.CancelScope() as self._pause:
                    await trio.sleep_forever()
                await self._withdraw()

    async def _on_failure(self, error: FountainError) -> None:
        if isinstance(error, NoProgressError):
            state, error = State.FETCHING, NoProgressError(str(error).partition(". The work so far")[0])
        elif self.wish.link or await self._is_present():
            state = State.FAILED
        else:
            state, error = State.MISSING, InputError("its files are gone. Restore them, or remove the share.")
        if str(error) != str(self.error):
            log.warning("share %s: %s", self, error)
        self._state, self.error = state, error

    async def _is_present(self) -> bool:
        return await trio.to_thread.run_sync(os.path.exists, self.wish.path, abandon_on_cancel=True)

    async def _withdraw(self) -> None:
        own, self._own = self._own, None
        if own:
            await self._node.withdraw(own)

    async def _seed(self) -> None:
        node, path = self._node, self.wish.path
        count = node.hash_counter()

        def on_hashed(done: int, total: int) -> None:
            count(done)
            self._done, self._total = done, total

        async with self._disk:
            doubtful = self.tried.is_set() or self.wish.link
            if self.id and doubtful and await node.identify(path) != self.id:
                raise self._differs()
            found = Link.parse((await node.seed(path, on_hashed)).id).id
        self._own = node.host.shares[found]
        if self.id and found != self.id:
            await self._withdraw()
            raise self._differs()
        self.id = found

    def _differs(self) -> StorageError:
        if self.wish.link:
            return StorageError("something else is at that path. Move it away, or choose another output.")
        again = "reload the node" if self.configured else "add it again"
        return StorageError(f"its files have changed. Restore them, or {again} for a new link.")

    async def _mirror(self, link: Link) -> None:
        node, path = self._node, self.wish.path
        if await self._is_present():
            await self._seed()
            return
        try:
            await trio.Path(path.parent).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"cannot make {printable(str(path.parent))}: {cause_of(error)}. Choose another output."
            ) from None
        fetch: Fetch | None = None
        counted = 0

        def count() -> None:
            nonlocal counted
            if fetch:
                node.blocks_mirrored += fetch.blocks_received - counted
                counted = fetch.blocks_received

        def on_progress(progress: Progress) -> None:
            nonlocal fetch
            self._state, self._done, self._total = State.FETCHING, progress.bytes, progress.total
            if share := self.share:
                fetch = fetch or share.fetch
            if progress.sources or not isinstance(self.error, NoProgressError):
                self.error = None
            count()
            self.tried.set()

        if not self.error:
            log.info("fetching %s", self)
        try:
            fetched = await node.fetch(link, path, seed=True, progress=on_progress)
        finally:
            count()
            # Also when cancelled just as the fetch completes, which leaves the share served.
            if fetch and fetch.complete:
                self._own = node.host.shares.get(link.id)
        self._own, self._done, self._total = node.host.shares.get(link.id), fetched.bytes, fetched.bytes

    async def _keep_hashes(self) -> None:
        """So that the next start need not read the mirror."""
        await trio.sleep(_SETTLING)
        try:
            async with self._disk:
                await self._node.identify(self.wish.path)
        except Exception as error:
            self._node.faults.contain(Part.JOB, error)
