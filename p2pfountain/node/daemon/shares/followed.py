"""A channel that a daemon follows: a mirror whose content changes."""

from collections.abc import Callable
from typing import Any

import trio

from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.formats.link import Link
from p2pfountain.formats.names import portable
from p2pfountain.formats.version import Version
from p2pfountain.node.channels.follower import Begun, Destination, Follower, Reports
from p2pfountain.node.daemon.logs import log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.entry import Entry, State
from p2pfountain.node.daemon.shares.mirror import PATIENCE, Mirror
from p2pfountain.node.daemon.shares.publishing import describe_version
from p2pfountain.node.results import Fetched, Progress
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.share import Share

_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_MOST_KEPT = 10  # that `status` names


class FollowedEntry(Entry):
    """Its `id` is the channel's. `copy` only records the disks that the path is on."""

    def __init__(self, node: DaemonNode, copy: Copy) -> None:
        super().__init__(node, copy)
        assert self.wish.link
        self._link, self.state = self.wish.link, State.FETCHING
        self._follower: Follower | None = None
        self._counted: tuple[Fetch | None, int] = None, 0

    @property
    def bare(self) -> str:
        return self._link.bare

    @property
    def channel_id(self) -> bytes:
        return self._link.id

    @property
    def version(self) -> Version | None:
        return self._follower.held if self._follower else None

    @property
    def newest(self) -> Version | None:
        return self._follower.newest if self._follower else None

    @property
    def share(self) -> Share | None:
        versions = filter(None, [self.newest, self.version])
        return next(filter(None, (self._node.host.shares.get(one.share_id) for one in versions)), None)

    def describe(self, hints: tuple[str, ...]) -> dict[str, Any]:
        link, follower = str(Link(self._link.id, self._link.name, hints, channel=True)), self._follower
        kept = [portable(path) for path in follower.kept[:_MOST_KEPT]] if follower else []
        return (
            super().describe(hints)
            | {"link": link, "peers": follower.peers if follower else 0, "kept": kept}
            | describe_version(str(self._link), self.version, self.newest)
        )

    def on_checked(self, present: bool) -> None:
        """The follower looks over its own files."""

    def on_outline(self, outline: bytes) -> None:
        """As above."""

    async def _withdraw(self) -> None:
        """The follower does so as it leaves."""

    async def admit(self) -> None:
        """For `add`: refuse a path that the channel cannot have."""
        await trio.to_thread.run_sync(self.copy.load)
        await trio.to_thread.run_sync(self.copy.check_disks)
        await trio.to_thread.run_sync(self._place.make_parent)
        await self._new_follower(Reports()).check_path()

    @property
    def _place(self) -> Mirror:
        assert self._mirror
        return self._mirror

    def _new_follower(self, reports: Reports) -> Follower:
        wish = self.wish
        options = self._place.options()._replace(only=wish.only, exclude=wish.exclude)
        destination = Destination(str(wish.path) + "/" * wish.into, wish.named, options, wish.atomic)
        return Follower(self._node.channels.services, self._link, destination, PATIENCE, reports)

    async def _keep(self, announce: Callable[..., None]) -> None:
        retry = _FIRST_RETRY
        reports = Reports(
            self._on_progress, self._on_begun, self._on_fetched, self._on_fetched, self._on_trouble
        )
        while True:
            follower = self._new_follower(reports)
            try:
                await trio.to_thread.run_sync(self.copy.load)
                await trio.to_thread.run_sync(self._place.prepare_place, self.configured)
                await follower.open()
                self._follower, retry = follower, _FIRST_RETRY
                await follower.follow(is_patient=True)
            except Exception as error:
                self._on_trouble(self._node.faults.contain(Part.SHARE, error))
            finally:
                await follower.leave()
            await trio.sleep(retry)
            retry = min(2 * retry, _LAST_RETRY)

    def _on_begun(self, begun: Begun) -> None:
        self.error = None
        log.debug("fetching version %d of %s", begun.version, self)

    def _on_progress(self, progress: Progress) -> None:
        if share := self.share:
            self._count(share.fetch)
        if progress.sources and isinstance(self.error, NoProgressError):
            self.error = None
        if not self.error:  # An attempt that is about to fail again should not hide why.
            self.state = State.FETCHING
        self._done, self._total = progress.bytes, progress.total
        self.tried.set()

    def _count(self, fetch: Fetch | None) -> None:
        """Add to the node's count the blocks that have come since the last call."""
        last, counted = self._counted
        if last:
            self._node.blocks_mirrored += last.blocks_received - counted
        self._counted = fetch, fetch.blocks_received if fetch and fetch is last else 0

    def _on_fetched(self, result: Fetched) -> None:
        self._count(None)
        log.info("%s is at version %d", self, result.version)
        self._done = self._total = result.bytes
        self.state, self.error, self._logged = State.SEEDING, None, ""
        self.tried.set()

    def _on_trouble(self, error: FountainError) -> None:
        self._count(None)
        self._report(*self._classify(error))
