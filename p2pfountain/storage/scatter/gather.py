"""Fetching a scattered share: every level that is wanted, or else those that can be decoded."""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.address import join_address
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.selection import Selection
from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.groups import in_groups
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.reader import Reader, ReadGroup, TooFewShardsError
from p2pfountain.storage.scatter.record import Record, by_level
from p2pfountain.units import some_of

LANES = 8  # stripes on their way at once, which take 39 MB; in groups, half as many again
# Bytes a second from which stripes are read in groups. It is more than a gigabit path carries, since a group
# that waits for a slow node costs much.
_FAST = 125e6
_PAUSE = 0.5


class Destination(Protocol):
    """Where fetched segments go. `Target` is one."""

    @property
    def wanted(self) -> dict[int, int]: ...
    def prepare(self, manifest: Manifest, entries: list[Entry] | None = None) -> set[int]: ...
    def write(self, index: int, data: memoryview) -> None: ...
    def finish(self) -> None: ...
    def close(self) -> None: ...


class Gather:
    """One fetch of a scattered share.

    `open_target` is called again if a level is lost on the way. `limit` is in bytes a second.
    """

    def __init__(
        self,
        holders: Holders,
        open_target: Callable[[], Destination],
        selection: Selection | None = None,
        limit: float | None = None,
    ) -> None:
        self.holders, self._tasks = holders, holders.tasks
        self._open_target, self._selection, self._limit = open_target, selection or Selection(), limit
        self.target = open_target()
        self.reader: Reader | None = None
        self.total = self.blocks_needed = 0  # of the wanted bytes, and of packets
        self.recovered: list[int] = []
        self.lost: list[int] = []
        self.waiting = False  # for a bounded time: on the download limit, or on nodes that would add a level
        self._written = self._found = self._packets_before = 0
        self._next_at = 0.0

    @property
    def packets(self) -> int:
        return sum(node.packets_in for node in self.holders.pool.remotes)

    @property
    def useful_bytes(self) -> int:
        arrived = self._found + (self.packets - self._packets_before) * BLOCK_SIZE
        return max(self._written, min(arrived, self.total - 1))

    async def run(self) -> None:
        """Fetch. While nothing can be decoded it waits for absent nodes, so the caller needs a watchdog."""
        holders = self.holders
        holders.call()
        while not await holders.find_record():
            await self._call_again()
        record = holders.record
        picked = await self._tasks.work(lambda: self._pick(record), long=True)
        self.reader = Reader(holders)
        wanted = {level for entry, level in picked.items() if entry.kind is not Kind.FOLDER} or {0}
        levels = await self._decodable_levels(wanted)
        while True:
            try:
                await self._fetch(
                    record, levels, list(picked) if levels == wanted else _within(picked, levels)
                )
            except TooFewShardsError as short:
                if not (levels := levels & short.levels):
                    raise self.stall_error() from None
                await self._tasks.work(self.target.close, long=True)
                self.target = await self._tasks.work(self._open_target)
            else:
                self.recovered, self.lost = sorted(levels), sorted(wanted - levels)
                return

    def _pick(self, record: Record) -> dict[Entry, int]:
        entries = record.manifest.entries
        levels = dict(zip(entries, record.levels, strict=True))
        picked = self._selection.pick(record.manifest)
        return {entry: levels[entry] for entry in by_level(picked, bytes(levels[entry] for entry in picked))}

    async def _call_again(self) -> None:
        if not self.holders.silent:
            raise self.stall_error()
        await self._tasks.sleep(_PAUSE)
        self.holders.call()

    async def _decodable_levels(self, wanted: set[int]) -> set[int]:
        holders = self.holders
        while True:
            shards = bits.union(map(holders.shards, holders.nodes))
            counted = {level for level in wanted if holders.scheme.slack(shards, level) >= 0}
            levels = (
                wanted & holders.scheme.known(shards) if counted == wanted or not holders.calling else counted
            )
            self.waiting = bool(levels) and levels != wanted and holders.calling
            if levels == wanted or (levels and not holders.calling):
                return levels
            await (holders.changed if holders.calling else self._call_again())

    async def _fetch(self, record: Record, levels: set[int], entries: list[Entry]) -> None:
        target, reader = self.target, self.reader
        assert reader

        def prepare() -> set[int]:
            ordered = by_level(record.manifest.entries, record.levels)
            return target.prepare(
                Manifest(ordered, record.manifest.segments, record.manifest.is_folder, record.manifest.top),
                entries,
            )

        found = await self._tasks.work(prepare, long=True)
        self.total, self._packets_before = sum(target.wanted.values()), self.packets
        self._written = self._found = sum(target.wanted[index] for index in found)
        self.blocks_needed = sum(
            -(-record.manifest.segments[index].length // BLOCK_SIZE) for index in target.wanted
        )

        def lacking(stripe: int) -> dict[int, int]:
            """The indexes of the stripe's segments that are still wanted, by level."""
            return {
                level: index
                for level in levels
                if (index := record.segment(stripe, level)) is not None
                and index in target.wanted
                and index not in found
            }

        def size_of(indexes: dict[int, int]) -> int:
            return sum(record.manifest.segments[index].length for index in indexes.values())

        async def fetch(stripe: int, indexes: dict[int, int], group: ReadGroup) -> None:
            def write(parts: dict[int, memoryview]) -> None:
                for level, data in parts.items():
                    target.write(indexes[level], data)

            await self._pace(size_of(indexes))
            await reader.read(stripe, indexes, write, levels, group)
            self._written += sum(target.wanted[index] for index in indexes.values())

        async def fetch_group(stripes: Sequence[int]) -> int:
            group, wanted = ReadGroup(), {stripe: own for stripe in stripes if (own := lacking(stripe))}
            await self._tasks.each(wanted, lambda stripe: fetch(stripe, wanted[stripe], group), len(wanted))
            return sum(map(size_of, wanted.values()))

        lanes = 1 if self._limit and self._limit < 1e7 else LANES
        await in_groups(self._tasks, range(record.shape.stripes), fetch_group, lanes, _FAST)
        await self._tasks.work(target.finish, long=True)

    async def _pace(self, size: int) -> None:
        if self._limit:
            start = max(self._next_at, self._tasks.now)
            self._next_at = start + size * PACKET_SIZE / BLOCK_SIZE / self._limit
            self.waiting = True
            await self._tasks.sleep(start - self._tasks.now)
            self.waiting = False

    def stall_error(self) -> NoProgressError:
        """The error that says why the fetch has not finished."""
        holders = self.holders
        if self.reader is None:
            return holders.not_found_error()
        silent = some_of([join_address(*address) for address in holders.silent])
        corrupt = some_of([str(node) for node in self.reader.corrupt_blocks])
        return NoProgressError(
            "cannot decode the scattered share: "
            f"too few intact blocks come from the {len(holders.nodes)} nodes that answer."
            + (f" Damaged blocks came from {corrupt}." if corrupt else "")
            + (f" Start {silent}, or name" if silent else " Name")
            + " other nodes with --peer. The work so far is kept."
        )


def _within(picked: dict[Entry, int], levels: Collection[int]) -> list[Entry]:
    """The entries of these levels, and the folders above them."""
    paths = PathSet()
    for entry, level in picked.items():
        if level in levels:
            paths.add_with_folders(entry.path)
    return [entry for entry in picked if entry.path in paths]
