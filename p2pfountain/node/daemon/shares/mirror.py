"""Fetching a mirror, and getting back what it has lost."""

import math
import os
from collections.abc import Callable
from contextlib import suppress

import trio

from p2pfountain.errors import InputError, NoProgressError, StorageError
from p2pfountain.files.source.inspection import Findings
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.repair import Repair
from p2pfountain.files.target.target import Target
from p2pfountain.formats.link import Link
from p2pfountain.formats.names import local
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy, DiskGoneError
from p2pfountain.node.results import Progress
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.share import Share

_PATIENCE = 60.0  # seconds without progress, after which a mirror reports why, and tries again
_PATIENCE_OF_ADD = 3.0


class Mirror:
    """The fetches of one mirror. `share` is that of the last one, if it was completed and is being served."""

    def __init__(self, node: DaemonNode, copy: Copy, link: Link) -> None:
        self._node, self._copy, self._link, self._wish = node, copy, link, copy.wish
        wish = copy.wish
        self._options = TargetOptions(
            wish.overwrite,
            delete=wish.delete,
            space_check=wish.space_check,
            protected=node.protected(wish.delete),
        )
        self.share: Share | None = None

    async def admit(self) -> None:
        """For `add`: refuse a path that the mirror cannot have, and make the folder for one that it can."""
        copy, where = self._copy, printable(str(self._wish.path))
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                await trio.Path(self._wish.path).stat()  # `exists` hides errors since Python 3.14
        except OSError as error:
            raise StorageError(
                f"cannot mirror to {where}: {cause_of(error)}. Choose a path that the node may use with -o."
            ) from None
        await trio.to_thread.run_sync(copy.load)
        if self._wish.overwrite or await trio.to_thread.run_sync(copy.is_vacant):
            await trio.to_thread.run_sync(self._make_parent)
            await trio.to_thread.run_sync(self._target)
            return
        step = "Choose a path with -o, or pass --overwrite to update it."
        try:
            await self.learn_manifest(_PATIENCE_OF_ADD)
        except NoProgressError:
            raise InputError(f"cannot mirror to {where}: something else is there. {step}") from None
        assert copy.source
        if copy.source.is_folder != await trio.Path(self._wish.path).is_dir():
            step = "Choose a path with -o."
        findings = await self._node.in_thread(copy.inspect)
        if findings.changed or not copy.looks_ours():
            raise InputError(f"cannot mirror to {where}: something else is there. {step}")

    async def learn_manifest(self, patience: float = _PATIENCE) -> None:
        """Learn it from the files at the path if they are the share, and otherwise from its peers."""
        copy = self._copy
        if not copy.source:
            await self._node.in_thread(copy.recognize)
        if not copy.source:
            manifest = await self._node.manifest_of(self._link, self._wish.path, patience)
            await trio.to_thread.run_sync(copy.learn, manifest)

    def can_repair(self, findings: Findings) -> bool:
        wish = self._wish
        return bool(
            findings.missing
            or (wish.overwrite and not findings.is_whole)
            or (wish.delete and findings.strays)
        )

    async def fetch(self, configured: bool, on_progress: Callable[[Progress], None]) -> None:
        """Fetch all of the share, and leave it being served."""

        def prepare() -> Target:
            copy.check_disks()
            if self._wish.path.is_relative_to(self._node.state) or (configured and not copy.disks):
                self._make_parent()
            elif not os.path.isdir(parent := self._wish.path.parent):
                raise DiskGoneError(
                    f"the folder {printable(str(parent))} is gone. Bring its disk back, or make the folder."
                )
            if not copy.disks:
                copy.claim()
            return self._target()

        copy = self._copy
        await self._download(await trio.to_thread.run_sync(prepare), _PATIENCE, on_progress)
        assert self.share and self.share.inventory.manifest
        await trio.to_thread.run_sync(
            copy.keep_fetched, self.share.inventory.manifest, lambda done, total: None
        )

    async def prepare_repair(self) -> Target:
        """Return the target that would repair the copy, or raise why none may."""
        copy = self._copy
        assert copy.source and copy.findings
        await trio.to_thread.run_sync(copy.check_disks)
        if not self._node.has_sources(self._link):
            raise NoProgressError("its link names no address. Add the mirror again with --peer.")
        return await trio.to_thread.run_sync(Repair, copy.source, copy.findings, self._link.id, self._options)

    async def repair(self, target: Target) -> None:
        """Wait for a source as long as it takes. Meanwhile the fetch serves what is intact."""
        await self._download(target, math.inf, lambda progress: None, is_known=True)

    async def _download(
        self,
        target: Target,
        timeout: float,
        on_progress: Callable[[Progress], None],
        *,
        is_known: bool = False,
    ) -> None:
        node, copy, shares = self._node, self._copy, self._node.host.shares
        fetch: Fetch | None = None
        counted = 0

        def count() -> None:
            nonlocal counted
            if fetch:
                node.blocks_mirrored += fetch.blocks_received - counted
                counted = fetch.blocks_received

        def report(progress: Progress) -> None:
            nonlocal fetch
            if share := shares.get(self._link.id):
                fetch = fetch or share.fetch
            count()
            on_progress(progress)

        known = (copy.head, copy.source.manifest.encode()) if is_known and copy.head and copy.source else None
        self.share = None
        try:
            await node.download(self._link, target, timeout, report, known)
            self.share = shares.get(self._link.id)
        finally:
            count()
            # Also when cancelled just as the fetch completes, which leaves the share served.
            if fetch and fetch.complete:
                self.share = shares.get(self._link.id)

    def _target(self) -> Target:
        return Target(self._wish.path, self._link.id, self._options)

    def _make_parent(self) -> None:
        parent = self._wish.path.parent
        try:
            parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"cannot make {printable(str(parent))}: {cause_of(error)}. Choose another output."
            ) from None


async def into_folder(node: DaemonNode, wish: Wish) -> Wish:
    """Return the wish for an output that ends in `/`: a share that is one file goes into that folder."""
    link = wish.link
    assert link
    if await trio.Path(wish.path).is_file():
        raise InputError(
            f"cannot mirror to {printable(str(wish.path))}/: it is not a folder. Choose another path."
        )
    try:
        is_folder = (await node.manifest_of(link, wish.path, _PATIENCE_OF_ADD)).is_folder
    except NoProgressError:
        # Should the share turn out to be a file, it must not take the folder's place.
        with suppress(OSError):
            await trio.Path(wish.path).mkdir(parents=True, exist_ok=True)
        return wish
    return wish if is_folder else wish._replace(path=wish.path / local(link.name or link.bare))
