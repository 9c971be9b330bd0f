"""All the shares of a daemon, one for each path: those of the configuration, and those that were added."""

import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import trio

from p2pfountain.errors import InputError
from p2pfountain.formats.text import printable, quoted
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.logs import SHORT_ID, log
from p2pfountain.node.daemon.node import SHARE_COMPRESS, DaemonNode
from p2pfountain.node.daemon.records import Records
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.entry import Entry
from p2pfountain.node.daemon.shares.fixed import FixedEntry
from p2pfountain.node.daemon.shares.followed import FollowedEntry
from p2pfountain.node.daemon.shares.mirror import Mirror
from p2pfountain.node.daemon.shares.publishing import open_key, without_key
from p2pfountain.node.restarting import restarting
from p2pfountain.runtime.faults import Part

_CHECK_INTERVAL = 2.0
_CHECKING_FRACTION = 0.02  # of the time, the most to spend looking over the files of all shares together


class Added(NamedTuple):
    entry: Entry
    replaced: str | None = None  # the id that the path had, if the node no longer serves it
    warnings: tuple[str, ...] = ()


class ShareList:
    """Starts and stops the task of each share."""

    def __init__(self, node: DaemonNode, records: Records, nursery: trio.Nursery) -> None:
        self._node, self._records, self._nursery = node, records, nursery
        self.entries: dict[Path, Entry] = {}
        node.paths = self.entries
        self._changing = trio.Lock()  # never held while hashing

    def start(self, configured: Iterable[Wish]) -> None:
        for wish in configured:
            self._start(self._copy(wish), log.debug).configured = True
        for wish, share_id in self._records.shares():
            if wish.path not in self.entries:
                self._start(self._copy(wish, share_id), log.debug)
        self._records.forget_contents(but=self.entries)
        for check in self._check_paths, self._check_files:
            self._nursery.start_soon(restarting, self._node.faults, Part.JOB, check)

    def _copy(self, wish: Wish, share_id: bytes | None = None) -> Copy:
        return Copy(wish, share_id, self._records, self._node.hash_cache)

    def _start(self, copy: Copy, announce: Callable[..., None] = log.info) -> Entry:
        is_followed = copy.wish.link and copy.wish.link.channel
        entry = self.entries[copy.wish.path] = (FollowedEntry if is_followed else FixedEntry)(
            self._node, copy
        )

        async def run() -> None:
            SHARE_COMPRESS.set(copy.wish.compress)
            await entry.run(announce)

        self._nursery.start_soon(run)
        return entry

    async def _stop(self, entry: Entry) -> None:
        del self.entries[entry.wish.path]
        await entry.stop()
        for twin in self.entries.values():
            if twin.id == entry.id:
                twin.on_checked(present=True)

    def _close_publishers(self) -> None:
        """Leave the channels that no path is published to any more. The others keep their sessions."""
        publishers = self._node.channels.publishers
        in_use = {entry.channel_id for entry in self.entries.values() if entry.wish.publish}
        for channel_id in publishers.keys() - in_use:
            publishers.pop(channel_id).close()

    async def _forget_contents(self) -> None:
        await trio.to_thread.run_sync(self._records.forget_contents, list(self.entries))

    async def _check_paths(self) -> None:
        def look(entries: list[Entry]) -> list[tuple[Entry, bool]]:
            return [(entry, os.path.exists(entry.wish.path)) for entry in entries]

        while True:
            await trio.sleep(_CHECK_INTERVAL)
            self._node.free_dropped()
            entries = list(self.entries.values())
            for entry, present in await trio.to_thread.run_sync(look, entries, abandon_on_cancel=True):
                entry.on_checked(present)

    async def _check_files(self) -> None:
        """Look over the sizes and times of each share's files, a large share less often than a small one."""

        def look(entries: list[Entry]) -> None:
            for entry in entries:
                began, findings = time.monotonic(), entry.copy.findings
                outline = entry.copy.outline(lambda done, total: trio.from_thread.check_cancelled())
                entry.check_at = (now := time.monotonic()) + (now - began) * len(
                    self.entries
                ) / _CHECKING_FRACTION
                if findings and outline != findings.outline:
                    trio.from_thread.run_sync(entry.on_outline, outline)

        while True:
            await trio.sleep(_CHECK_INTERVAL)
            now = time.monotonic()
            due = [entry for entry in self.entries.values() if entry.copy.findings and entry.check_at <= now]
            await trio.to_thread.run_sync(look, due, abandon_on_cancel=True)

    async def configure(self, wishes: Iterable[Wish]) -> None:
        """Follow a new configuration. A share that it leaves as it was keeps its peers."""
        wanted = {wish.path: wish for wish in wishes}
        async with self._changing:
            gone = set()
            for path, entry in list(self.entries.items()):
                if (entry.configured or path in wanted) and wanted.get(path) != entry.wish:
                    log.info("removed %s", entry)
                    await self._stop(entry)
                    gone.add(path)
            for path, wish in wanted.items():
                if path in self.entries and not wish.link:
                    self._nursery.start_soon(self._refresh, self.entries[path])
                (self.entries.get(path) or self._start(self._copy(wish))).configured = True
            # A path that was also added stays, as it would after a restart.
            if gone := gone - wanted.keys():
                for wish, share_id in await trio.to_thread.run_sync(list, self._records.shares()):
                    if wish.path in gone:
                        self._start(self._copy(wish, share_id))
                await self._forget_contents()
            self._close_publishers()

    async def _refresh(self, entry: Entry) -> None:
        """Give a configured path whose files have changed its new link."""
        try:
            if not entry.id:
                return
            copy = self._copy(entry.wish)
            await trio.to_thread.run_sync(copy.load)
            await open_key(self._node, copy, log.debug, may_make=False)
            await self._node.in_thread(copy.scan_configured)
            async with self._changing:
                if copy.id != entry.id and self.entries.get(entry.wish.path) is entry:
                    await self._stop(entry)
                    self._start(copy).configured = True
                    if not copy.key:
                        log.warning("%s has changed, so it gets a new link", entry)
        except Exception as error:  # The entry reports an expected one.
            self._node.faults.contain(Part.JOB, error)

    async def add(self, wish: Wish) -> Added:
        """Returns once the share will outlast a crash. Adding a changed path again gives its new link."""
        if (old := self.entries.get(wish.path)) and old.wish.publish and not wish.link:
            wish = await trio.to_thread.run_sync(without_key, wish, old.wish.publish)
        copy, warnings = self._copy(wish), list[str]()
        copy.is_added_now = True
        if not wish.link:
            if wish.publish:
                self._check(wish, self.entries.get(wish.path))
                await open_key(self._node, copy, warnings.append, may_make=True)
            await self._node.in_thread(partial(copy.scan, warn=warnings.append))
        elif not ((old := self.entries.get(wish.path)) and old.id == copy.id):
            self._check(wish, old)
            if not wish.link.channel:
                await Mirror(self._node, copy, wish.link).admit()
            else:
                await FollowedEntry(self._node, copy).admit()
        async with self._changing:
            old, share_id = self.entries.get(wish.path), copy.id
            assert share_id
            is_same = old and old.id == share_id and (old.configured or old.wish == wish)
            if old and is_same and not old.error and (not copy.key or old.is_newest_of(copy.key)):
                return Added(old, None, (*warnings, *copy.warnings))
            self._check(wish, old)
            earlier = self._earlier_versions(copy)
            await trio.to_thread.run_sync(self._records.keep, wish, share_id)
            for entry in earlier:
                await trio.to_thread.run_sync(self._records.forget, entry.wish.path)
                await self._stop(entry)
            if old and old.wish.publish and not wish.publish:
                warnings.append("this path was a channel's version before. Add --publish to keep it so.")
            if old:
                await self._stop(old)
                if dropped := [pattern for pattern in old.wish.exclude if pattern not in wish.exclude]:
                    warnings.append(
                        f"{quoted(dropped[0])} was left out of this path before, and no longer is."
                    )
            if wish.link:
                await trio.to_thread.run_sync(copy.claim)
            entry = self._start(copy)
            self._close_publishers()
            old = old or next(iter(earlier), None)
            is_retired = old and all(other.id != old.id for other in self.entries.values())
            if (replaced := old.bare if old and is_retired else None) and not wish.publish:
                log.warning("%s replaces %s, whose link stops working here", entry, replaced[:SHORT_ID])
        await entry.tried.wait()
        return Added(entry, replaced, (*warnings, *copy.warnings))

    def _earlier_versions(self, copy: Copy) -> list[Entry]:
        """Return the other paths that are published to the same channel, and so have to make way."""
        if not copy.key:
            return []
        channel_id, wish = copy.key.first_link.id, copy.wish
        others = [
            entry
            for entry in self.entries.values()
            if entry.wish.path != wish.path
            and (entry.channel_id == channel_id or entry.wish.publish == wish.publish)
        ]
        for entry in others:
            if entry.configured or entry.wish.link:
                how = (
                    "follows that channel"
                    if entry.wish.link
                    else "publishes that channel by its configuration"
                )
                raise InputError(
                    f"cannot publish {printable(str(wish.path))}: the node {how}, as {entry}. "
                    "Remove that first."
                )
        return others

    def _check(self, wish: Wish, old: Entry | None) -> None:
        where = printable(str(wish.path))
        if old and old.configured:
            raise InputError(
                f"cannot add {where}: it is in the configuration. Edit that, and reload the node."
            )
        if not wish.link:
            return
        if old and old.id != wish.link.id and not wish.overwrite:
            raise InputError(
                f"cannot mirror to {where}: another share is there. "
                "Choose a path with -o, or pass --overwrite."
            )
        for other in self.entries.values():
            if wish.link.id in (other.id, other.channel_id) and other is not old:
                raise InputError(f"cannot mirror to {where}: the node has it as {other}. Remove that first.")

    async def remove(self, prefix: str) -> list[Entry]:
        """Stop serving the one id that starts so, from every path that has it."""
        async with self._changing:
            found = [entry for entry in self.entries.values() if entry.has_id_starting(prefix)]
            start = f"cannot remove {quoted(prefix)}"
            if not found or len(prefix) < len("pf1"):
                raise InputError(f"{start}: no share has that id. See `p2pfountain status`.")
            if (count := len({entry.id for entry in found})) > 1:
                raise InputError(f"{start}: {count:,} ids start so. Give more of the id.")
            return await self._remove(found, start)

    async def remove_path(self, path: Path) -> list[Entry]:
        """Stop serving one path. Others with the same content stay."""
        async with self._changing:
            start = f"cannot remove {printable(str(path))}"
            if path not in self.entries:
                raise InputError(f"{start}: no share is at that path. See `p2pfountain status`.")
            return await self._remove([self.entries[path]], start)

    async def _remove(self, found: list[Entry], start: str) -> list[Entry]:
        if any(entry.configured for entry in found):
            raise InputError(f"{start}: it is in the configuration. Take it out, and reload the node.")
        for entry in found:
            await trio.to_thread.run_sync(self._records.forget, entry.wish.path)
            await self._stop(entry)
            log.info("removed %s", entry)
        self._close_publishers()
        await self._forget_contents()
        return found
