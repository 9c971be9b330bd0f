"""Fetching a mirror, and getting back what it has lost."""

import os
from collections.abc import Callable
from contextlib import suppress

import trio

from p2pfountain.errors import InputError, NoProgressError, StorageError
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.head import Head
from p2pfountain.formats.link import Link
from p2pfountain.formats.names import local
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.disks import DiskGoneError
from p2pfountain.node.results import Progress
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.share import Share

PATIENCE = 60.0  # seconds without progress, after which a mirror reports why, and tries again
_PATIENCE_OF_ADD = 3.0


class Mirror:
    """The fetches of one mirror."""

    def __init__(self, node: DaemonNode, copy: Copy, link: Link) -> None:
        self._node, self._copy, self._link, self._wish = node, copy, link, copy.wish
        # A symlink that has the name which the sender chose must not lead an update elsewhere.
        self.follows_symlink = self._wish.named or not self._wish.overwrite
        self._share: Share | None = None

    def options(self) -> TargetOptions:
        wish = self._wish
        protected = self._node.protected() if wish.delete else []
        return TargetOptions(
            wish.overwrite, delete=wish.delete, space_check=wish.space_check, protected=protected
        )

    def take_share(self) -> Share | None:
        """Return, once, the share that the last fetch has completed and left being served."""
        share, self._share = self._share, None
        return share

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
            for step in copy.check_disks, self.make_parent, self._target:
                await trio.to_thread.run_sync(step)
            return
        advice = "Choose a path with -o, or pass --overwrite to update it."
        try:
            await self._node.in_thread(copy.recognize)
            if not copy.source:
                await self.learn_manifest(_PATIENCE_OF_ADD)
        except NoProgressError:
            raise InputError(f"cannot mirror to {where}: something else is there. {advice}") from None
        assert copy.source
        if copy.source.is_folder != await trio.Path(self._wish.path).is_dir():
            advice = "Choose a path with -o."
        findings = await self._node.in_thread(copy.inspect)
        if findings.changed or not copy.looks_ours():
            raise InputError(f"cannot mirror to {where}: something else is there. {advice}")

    async def learn_manifest(self, patience: float = PATIENCE) -> None:
        """Ask its peers what the share holds."""
        manifest = await self._node.manifest_of(self._link, self._wish.path, patience)
        await trio.to_thread.run_sync(self._copy.learn, manifest)

    def check_is_ours(self) -> None:
        """For a thread, after an inspection: refuse a folder that only has the mirror's path."""
        copy = self._copy
        if not (copy.is_ours or copy.looks_ours()):
            raise StorageError("something else is at that path. Move it away, or choose another output.")
        # Not every disk can be told from another, and nothing tells a folder from another.
        if copy.holds_only_strays() and (self._wish.delete or not copy.mounted.is_unmistakable()):
            raise DiskGoneError(
                "its folder holds other files and none of its own, so it may be another disk's. Bring the "
                "right one back, or remove the share and add it again."
            )

    def prepare_place(self, configured: bool) -> None:
        """For a thread, before any writing: refuse a path whose disk has gone, and record its disk."""
        copy = self._copy
        copy.check_disks()
        if self._wish.path.is_relative_to(self._node.state) or (configured and not copy.disks):
            self.make_parent()
        elif not os.path.isdir(parent := self._wish.path.parent):
            raise DiskGoneError(
                f"the folder {printable(str(parent))} is gone. Bring its disk back, or make the folder."
            )
        elif not configured and copy.may_have_lost_its_disk():
            raise DiskGoneError(
                "it was whole once, and the folder that held it is empty now. Mount its disk, or add the "
                "mirror again to fetch it anew."
            )
        copy.claim()

    async def fetch(self, configured: bool, on_progress: Callable[[Progress], None]) -> None:
        """Fetch all of the share, and leave it being served."""

        def prepare() -> Target:
            self.prepare_place(configured)
            return self._target()

        copy = self._copy
        await self.download(await trio.to_thread.run_sync(prepare), PATIENCE, None, on_progress)
        manifest = self._share.inventory.manifest if self._share else None
        assert manifest
        await trio.to_thread.run_sync(copy.keep_fetched, manifest, lambda done, total: None)

    async def download(
        self,
        target: Target,
        timeout: float,
        known: tuple[Head, bytes] | None,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        """Fetch into `target`. `known` has the head and the encoded manifest, if they need no fetching."""
        node, shares = self._node, self._node.host.shares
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

        try:
            await node.download(self._link, target, timeout, report, known)
            self._share = shares.get(self._link.id)
        finally:
            count()
            # Also when cancelled just as the fetch completes, which leaves the share served.
            if fetch and fetch.complete:
                self._share = shares.get(self._link.id)

    def _target(self) -> Target:
        return Target(self._wish.path, self._link.id, self.options(), named=self.follows_symlink)

    def make_parent(self) -> None:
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
    return wish if is_folder else wish._replace(path=wish.path / local(link.name or link.bare), named=False)
