"""All the shares of a daemon, one for each path: those of the configuration, and those that were added."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import trio

from p2pfountain.errors import InputError, StorageError
from p2pfountain.formats.link import format_id
from p2pfountain.formats.text import cause_of, printable, quoted
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.entry import Entry
from p2pfountain.node.daemon.logs import log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.records import Records
from p2pfountain.node.restarting import restarting
from p2pfountain.runtime.faults import Part

_CHECK_INTERVAL = 2.0
_SCANS_AT_ONCE = 4  # so that one huge share does not hold up the rest


class ShareList:
    """Starts and stops the task of each share."""

    def __init__(self, node: DaemonNode, records: Records, nursery: trio.Nursery) -> None:
        self._node, self._records, self._nursery = node, records, nursery
        self.entries: dict[Path, Entry] = {}
        self._disk = trio.CapacityLimiter(_SCANS_AT_ONCE)
        self._changing = trio.Lock()  # never held while hashing

    def start(self, configured: Iterable[Wish]) -> None:
        for wish in configured:
            self._start(wish, announce=log.debug).configured = True
        for wish, share_id in self._records.shares():
            if wish.path not in self.entries:
                self._start(wish, share_id, log.debug)
        self._nursery.start_soon(restarting, self._node.faults, Part.JOB, self._check_paths)

    def _start(
        self, wish: Wish, share_id: bytes | None = None, announce: Callable[..., None] = log.info
    ) -> Entry:
        entry = self.entries[wish.path] = Entry(self._node, self._disk, wish, share_id)
        self._nursery.start_soon(entry.run, announce)
        return entry

    async def _stop(self, entry: Entry) -> None:
        del self.entries[entry.wish.path]
        await entry.stop()

    async def _check_paths(self) -> None:
        def look(entries: list[Entry]) -> list[tuple[Entry, bool]]:
            return [(entry, os.path.exists(entry.wish.path)) for entry in entries]

        while True:
            await trio.sleep(_CHECK_INTERVAL)
            self._node.free_dropped()
            entries = list(self.entries.values())
            for entry, present in await trio.to_thread.run_sync(look, entries, abandon_on_cancel=True):
                entry.on_checked(present)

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
                (self.entries.get(path) or self._start(wish)).configured = True
            # A path that was also added stays, as it would after a restart.
            if gone := gone - wanted.keys():
                for wish, share_id in await trio.to_thread.run_sync(list, self._records.shares()):
                    if wish.path in gone:
                        self._start(wish, share_id)

    async def _refresh(self, entry: Entry) -> None:
        """Give a configured path whose files have changed its new link."""
        try:
            if entry.id and await self._identify(entry.wish.path) != entry.id:
                async with self._changing:
                    if self.entries.get(entry.wish.path) is entry:
                        await self._stop(entry)
                        self._start(entry.wish).configured = True
        except Exception as error:  # The entry reports an expected one.
            self._node.faults.contain(Part.JOB, error)

    async def _identify(self, path: Path) -> bytes:
        async with self._disk:
            return await self._node.identify(path)

    async def add(self, wish: Wish) -> Entry:
        """Returns once the share will outlast a crash. Adding a changed path again gives its new link."""
        share_id = wish.link.id if wish.link else await self._identify(wish.path)
        async with self._changing:
            old = self.entries.get(wish.path)
            if old and old.id == share_id and (old.configured or not wish.link) and not old.error:
                return old
            await self._check(wish, old)
            await trio.to_thread.run_sync(self._records.keep, wish, share_id)
            if old and old.wish == wish and old.id == share_id and not old.error:
                return old
            if old:
                await self._stop(old)
            entry = self._start(wish, share_id)
        await entry.tried.wait()
        return entry

    async def _check(self, wish: Wish, old: Entry | None) -> None:
        where = printable(str(wish.path))
        if old and old.configured:
            raise InputError(
                f"cannot add {where}: it is in the configuration. Edit that, and reload the node."
            )
        if not wish.link:
            return
        if old and old.id != wish.link.id:
            raise InputError(f"cannot mirror to {where}: another share is there. Choose a path with -o.")
        for other in self.entries.values():
            if other.id == wish.link.id and other is not old:
                raise InputError(f"cannot mirror to {where}: the node has it as {other}. Remove that first.")
        try:
            exists = await trio.Path(wish.path).exists()
        except OSError as error:
            raise StorageError(
                f"cannot mirror to {where}: {cause_of(error)}. Choose a path that the node may use with -o."
            ) from None
        if exists and await self._identify(wish.path) != wish.link.id:
            raise InputError(f"cannot mirror to {where}: something else is there. Choose a path with -o.")

    async def remove(self, prefix: str) -> list[Entry]:
        """Stop serving the one id that starts so, from every path that has it."""
        async with self._changing:
            found = [e for e in self.entries.values() if e.id and format_id(e.id).startswith(prefix)]
            start = f"cannot remove {quoted(prefix)}"
            if not found or len(prefix) < len("pf1"):
                raise InputError(f"{start}: no share has that id. See `p2pfountain status`.")
            if (count := len({entry.id for entry in found})) > 1:
                raise InputError(f"{start}: {count:,} ids start so. Give more of the id.")
            if any(entry.configured for entry in found):
                raise InputError(f"{start}: it is in the configuration. Take it out, and reload the node.")
            for entry in found:
                await trio.to_thread.run_sync(self._records.forget, entry.wish.path)
                await self._stop(entry)
                log.info("removed %s", entry)
        return found
