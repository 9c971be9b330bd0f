"""Keeping one path at a channel's newest version, and serving that version to the other followers."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple, NoReturn, TypeVar

import trio

from p2pfountain.errors import FountainError, NoProgressError
from p2pfountain.files.channel.atomic import AtomicCopy, present_version
from p2pfountain.files.channel.copy import ChannelCopy
from p2pfountain.files.channel.target import InTheWayError, VersionTarget
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.formats.head import Head
from p2pfountain.formats.link import Link, format_id
from p2pfountain.formats.names import local, portable
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Version
from p2pfountain.node.channels.membership import Membership, memory_in_state
from p2pfountain.node.channels.services import Services
from p2pfountain.node.channels.sources import Sources
from p2pfountain.node.channels.waiting import hear_newest
from p2pfountain.node.local_copy import copy_share
from p2pfountain.node.results import Fetched, Progress
from p2pfountain.runtime.faults import Part
from p2pfountain.swarm.share import Share
from p2pfountain.units import some_of

log = logging.getLogger("p2pfountain")
_FIRST_RETRY, _LAST_RETRY = 1.0, 30.0  # seconds between attempts at one version; a newer one ends the wait
_CHECK_INTERVAL, _CHECKING_FRACTION = 2.0, 0.02  # of looks over the copy: seconds, and the most of the time
_RERUN = re.compile(r",? and run the same command(?: to resume)?| The work so far is kept.*")
_News = TypeVar("_News")


class Begun(NamedTuple):
    """A version that a follower has begun to fetch. `id` is its share's, and `published` a Unix time."""

    version: int
    id: str
    published: float


class Destination(NamedTuple):
    """Where and how a channel is kept. The user `named` the path, or else the link did."""

    path: str | os.PathLike[str]
    named: bool
    options: TargetOptions
    atomic: bool


class Reports(NamedTuple):
    """What a follower tells its owner."""

    progress: Callable[[Progress], None] | None = None
    begun: Callable[[Begun], None] | None = None
    fetched: Callable[[Fetched], None] | None = None  # once for each version
    checked: Callable[[Fetched], None] | None = None  # when the same version has been put right again
    trouble: Callable[[FountainError], None] | None = None  # for an error after which it tries again


class _OvertakenError(Exception):
    """A newer version has come."""


class _OwnersError(Exception):
    """Carries what a function of `Reports` has raised past the handlers that would try again."""


class Follower:
    """Call `open`, then `fetch` or `follow`, and at the end `leave`."""

    _copy: ChannelCopy
    _member: Membership
    _target: VersionTarget  # of the last fetch that succeeded

    def __init__(
        self, services: Services, link: Link, destination: Destination, timeout: float, reports: Reports
    ) -> None:
        self._services, self._link, self._destination = services, link, destination
        self._host, self._timeout, self._reports = services.driver.host, timeout, reports
        self._is_open = False
        self._share: Share | None = None  # that it serves
        self._begun: Version | None = None
        self._outline, self._complaint = b"", ""
        self.current: Version | None = None  # the last that this run has put in place
        self.kept: list[bytes] = []  # the paths at which the user's files stand in its way

    @property
    def newest(self) -> Version | None:
        return self._member.history.newest if self._is_open else None

    @property
    def held(self) -> Version | None:
        """The version of the copy, which an earlier run may have left."""
        if not self._is_open or self._copy.is_half_updated:
            return self.current
        return self.current or self._copy.version

    @property
    def peers(self) -> int:
        return len(self._member.channel.neighbours.peers) if self._is_open else 0

    def _open_copy(self) -> ChannelCopy:
        link, (path, named, options, atomic) = self._link, self._destination
        kind = AtomicCopy if atomic or present_version(path) else ChannelCopy
        return kind(path, link.id, options, local(link.name or link.bare), named)

    async def check_path(self) -> None:
        """Instead of `open`: raise if the path cannot be used, or holds what may not be replaced."""

        def check() -> None:
            with closing(self._open_copy()) as copy:
                copy.check_free()

        await trio.to_thread.run_sync(check)

    async def open(self, peers: Iterable[str] = ()) -> None:
        """Lock the copy, and join the channel."""
        services, link = self._services, self._link
        files = await trio.to_thread.run_sync(memory_in_state, services, link.id, "follower")
        copy = self._copy = await trio.to_thread.run_sync(self._open_copy)
        try:
            member = self._member = Membership(
                services, link.id, [*link.peers, *peers], [copy.memory, *files]
            )
            await trio.to_thread.run_sync(member.load, copy.version)
            has_other_ways = bool(services.methods or member.memory.peers or copy.version)
            await member.names.resolve(required=not has_other_ways)
            if not has_other_ways and not member.names.addresses:
                raise NoProgressError(
                    "no source to fetch from: the link names no address. "
                    "Add --peer HOST:PORT, --lan or --dht."
                )
            member.join()
        except BaseException:
            copy.close()
            raise
        self._is_open = True

    def close(self) -> None:
        """Leave the channel and unlock the copy. Its share is still served."""
        if self._is_open:
            self._is_open = False
            self._member.close()
            self._copy.close()

    async def leave(self) -> None:
        with trio.CancelScope(shield=True):
            await self._withdraw()
        self.close()

    async def _hear(self, *, is_needed: bool) -> None:
        progress = partial(_tell, self._reports.progress)
        await hear_newest(
            self._member, self._services.methods, self._timeout, progress, self.held, is_needed=is_needed
        )

    async def fetch(self, *, seed: bool) -> Fetched:
        """Put the newest version in place. With `seed`, go on serving it."""
        try:
            await self._hear(is_needed=not self._copy.is_half_updated)
            while True:
                result = await self._update(seed=seed)
                if self._is_current():
                    return result
        except _OwnersError as carrier:
            raise carrier.args[0] from None

    async def follow(self, *, is_patient: bool = False) -> NoReturn:
        """Put each version in place. Until there is a copy an error ends this, unless it `is_patient`."""
        retry, has_heard = _FIRST_RETRY, False
        while True:
            tried = self.newest
            try:
                if not has_heard:
                    await self._hear(is_needed=not self._copy.version)
                    has_heard, tried = True, self.newest
                await self._update(seed=True)
                retry, self._complaint = _FIRST_RETRY, ""
                await self._rest()
            except _OwnersError as carrier:
                raise carrier.args[0] from None
            except Exception as fault:
                if not (is_patient or self._copy.version):
                    raise
                await trio.to_thread.run_sync(self._copy.check_present)
                self._on_trouble(error := self._host.runtime.faults.contain(Part.SHARE, fault))
                with trio.move_on_after(retry):
                    while self.newest == tried:
                        await self._member.changed.wait()
                # One that got nowhere has waited long already, and a source may be back at any time.
                retry = retry if isinstance(error, NoProgressError) else min(2 * retry, _LAST_RETRY)

    def _on_trouble(self, error: FountainError) -> None:
        if self._reports.trouble:
            self._reports.trouble(error)
        elif (complaint := _RERUN.sub("", str(error))) != self._complaint:
            self._complaint = complaint
            log.warning("%s The follower keeps trying.", complaint)

    def _is_current(self) -> bool:
        return self.current is not None and self.current.names_same(self.newest)

    async def _rest(self) -> None:
        """Return when there is a newer version, or the copy is no longer as it was left."""
        wait = _CHECK_INTERVAL
        while self._is_current():
            with trio.move_on_after(wait):
                while self._is_current():
                    await self._member.changed.wait()
                return
            began = time.monotonic()
            outline = await trio.to_thread.run_sync(self._copy.outline, self._target)
            wait = max(_CHECK_INTERVAL, (time.monotonic() - began) / _CHECKING_FRACTION)
            share = self._host.shares.get(self.current.share_id) if self.current else None
            if outline != self._outline or not share or (share is self._share and share.damage.segments):
                return

    async def _update(self, *, seed: bool) -> Fetched:
        """Fetch the newest version, or any that overtakes it, and report it if it is new."""
        kept: list[bytes] = []
        while True:
            version = self.newest
            assert version
            if not version.names_same(self._begun):
                self._begun, kept = version, []
                _tell(
                    self._reports.begun, Begun(version.number, format_id(version.share_id), version.published)
                )
            await trio.to_thread.run_sync(self._copy.check_present)
            target = await trio.to_thread.run_sync(self._copy.target, version, kept)
            target.is_selective |= bool(self.kept)  # What was in the way of the last version may still be.
            try:
                with suppress(_OvertakenError):
                    return await self._finish(version, target, await self._fill(version, target, seed))
            except InTheWayError as error:
                if b"" in error.paths or set(error.paths) <= set(kept):
                    raise
                kept += error.paths

    async def _fill(self, version: Version, target: VersionTarget, seed: bool) -> Fetched:
        share_id, shares = version.share_id, self._host.shares
        if self._share and self._share.id == share_id:
            await self._withdraw()
        twin = shares.get(share_id)  # of another path or channel of this node
        if twin and twin.inventory.whole and (manifest := twin.inventory.manifest):
            began = trio.current_time()
            await trio.to_thread.run_sync(copy_share, twin.inventory.store, manifest, target)
            await self._withdraw()
            size = sum(target.wanted.values())
            return Fetched(target.path, size, trio.current_time() - began, 0, 0, [], bytes_reused=size)
        encoded = self._copy.manifest_of(version)
        known = (await trio.to_thread.run_sync(Head.of, encoded), encoded) if encoded else None
        try:
            watch = partial(self._on_progress, version, Sources(self._services.driver, self._member))
            result = await self._services.shares.download(
                Link(share_id), target, (), self._timeout, seed, watch, known, is_fed=True
            )
        except BaseException:
            # Cancelled just as it is complete, a fetch leaves its share served.
            if (share := shares.get(share_id)) and share.inventory.store is target:
                await self._services.shares.drop(share)
            raise
        await self._withdraw()
        self._share = shares.get(share_id) if seed else None
        return result

    def _on_progress(self, version: Version, sources: Sources, progress: Progress) -> None:
        share, newest = self._host.shares.get(version.share_id), self.newest
        is_finishing = share and share.fetch and share.fetch.busy and 0 < progress.total == progress.bytes
        if newest and newest.share_id != version.share_id and not is_finishing:
            raise _OvertakenError
        if share:
            sources.supply(share)
        _tell(self._reports.progress, progress)

    async def _finish(self, version: Version, target: VersionTarget, result: Fetched) -> Fetched:
        path = await trio.to_thread.run_sync(self._copy.commit, target)
        self._outline = await trio.to_thread.run_sync(self._copy.outline, target)
        is_new, kept = not version.names_same(self.current), sorted(target.kept)
        if kept and (is_new or kept != self.kept):
            log.warning(
                "%s: left %s as you have made or changed it, and so not as in version %d. Move it away, or "
                "pass --overwrite.",
                printable(str(path)),
                some_of([printable(one) for one in kept]),
                version.number,
            )
        self.current, self.kept, self._target = version, kept, target
        result = result._replace(
            path=path, version=version.number, published=version.published, kept=tuple(map(portable, kept))
        )
        _tell(self._reports.fetched if is_new else self._reports.checked, result)
        return result

    async def _withdraw(self) -> None:
        share, self._share = self._share, None
        if share:
            await self._services.shares.drop(share)


def _tell(report: Callable[[_News], None] | None, news: _News) -> None:
    try:
        if report:
            report(news)
    except Exception as error:
        raise _OwnersError(error) from None
