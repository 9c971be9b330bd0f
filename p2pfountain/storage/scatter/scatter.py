"""Scattering a share, in one pass over its bytes. The nodes commit it only once they have all of it."""

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from p2pfountain.errors import FountainError, InputError, NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.formats.entries import Attributes, Entry, Kind
from p2pfountain.formats.link import format_id
from p2pfountain.formats.manifest import DIGEST_SIZE, Manifest, Segment, digest
from p2pfountain.formats.selection import Selection
from p2pfountain.formats.text import quoted
from p2pfountain.runtime import bits
from p2pfountain.storage import proofs
from p2pfountain.storage.rpc.kinds import RequestKind
from p2pfountain.storage.rpc.pool import ConnectionPool, no_answer
from p2pfountain.storage.rpc.remote import Remote, no_body
from p2pfountain.storage.scatter.choices import LEAST_NODES, MAX_LEVELS, MOST_NODES
from p2pfountain.storage.scatter.groups import in_groups
from p2pfountain.storage.scatter.holders import Holders
from p2pfountain.storage.scatter.margin import margin
from p2pfountain.storage.scatter.record import Record, by_level, level_sizes
from p2pfountain.storage.scatter.repair import Repair
from p2pfountain.storage.scatter.scheme_registry import scheme_for
from p2pfountain.storage.scatter.shape import choose_shape
from p2pfountain.storage.scatter.shard_writer import ShardWriter, StripeBuffer, assign_shards
from p2pfountain.storage.server.shard_store import id_of
from p2pfountain.units import some_of
from p2pfountain.wire.closing import CloseReason

log = logging.getLogger("p2pfountain")
# Bytes a second from which stripes are sent in groups. Every node gets a piece of each anyway, so groups cost
# little but memory.
_FAST = 50e6


class Origin(Protocol):
    """The files to scatter. `Source.listed` returns one."""

    name: str
    is_folder: bool

    @property
    def top(self) -> Attributes | None: ...
    @property
    def entries(self) -> Sequence[Entry]: ...
    def cut(self, entries: list[Entry], lengths: list[int]) -> None: ...
    def fill(self, index: int, out: memoryview) -> memoryview: ...
    def check_manifest(self, manifest: Manifest) -> None: ...
    def check_settled(self, longest: int, segments: Iterable[Segment]) -> None: ...


class ScatterOptions(NamedTuple):
    code: str = "online"
    redundancy: float = 2.0
    priorities: Sequence[str] = ()


class Scattered(NamedTuple):
    id: bytes
    record: Record
    nodes: list[Remote]
    stored_bytes: int
    margins: list[int | None]


def rank(source: Origin, patterns: Sequence[str]) -> tuple[tuple[str, ...], bytes]:
    """The levels' names, and each entry's level: that of the first pattern that matches it."""
    if patterns and not source.is_folder:
        raise InputError(
            "cannot use --priority on a single file: it ranks the files of a folder. Leave it out."
        )
    if patterns and not source.entries:
        raise InputError("cannot use --priority on an empty folder: it ranks files. Leave it out.")
    if len(patterns) >= MAX_LEVELS:
        raise InputError(
            f"cannot use --priority {len(patterns)} times: the most is {MAX_LEVELS - 1}. Merge some levels."
        )
    levels: dict[bytes, int] = {}
    for level, pattern in enumerate(patterns):
        new = [
            entry
            for entry in Selection([pattern]).pick(Manifest(source.entries, [], True))
            if entry.path not in levels
        ]
        if all(entry.kind is Kind.FOLDER for entry in new):
            raise InputError(
                f"--priority {quoted(pattern)} matches no file that is not in a higher level. "
                "Leave it out, or move it up."
            )
        levels.update((entry.path, level) for entry in new)
    has_rest = not patterns or any(
        entry.path not in levels and entry.kind is not Kind.FOLDER for entry in source.entries
    )
    names = (*patterns, "") if has_rest else tuple(patterns)
    return names, bytes(levels.get(entry.path, len(names) - 1) for entry in source.entries)


class Scatter:
    """One run of `scatter`. `nodes` has the addresses that each name given stands for."""

    def __init__(
        self, pool: ConnectionPool, source: Origin, nodes: dict[str, list[Address]], options: ScatterOptions
    ) -> None:
        self._pool, self._tasks = pool, pool.tasks
        self._source, self._named, self._options = source, nodes, options
        self._spare: list[StripeBuffer] = []  # page faults would cost as much as the coding
        self.total = 0  # until the nodes have made room
        self.done = 0  # bytes of the share whose blocks are on the nodes' disks

    async def run(self) -> Scattered:
        tasks, source = self._tasks, self._source
        self._names, self._levels = await tasks.work(
            lambda: rank(source, self._options.priorities), long=True
        )
        nodes = await self._connect()
        self._seed = tasks.random.randbytes(16)
        shards, record_room = await tasks.work(lambda: self._plan(nodes), long=True)
        self._shards = shards
        writer = ShardWriter(tasks, self._shape, shards)
        await writer.open(dict.fromkeys(shards, record_room))
        if writer.failures:
            first, *others = writer.failures.values()
            also = (
                f" Other nodes that failed: {some_of([str(node) for node in writer.failures][1:])}."
                if others
                else ""
            )
            raise type(first)(f"cannot scatter, and nothing was stored: {first}{also}")
        self.total = self._draft.manifest.size
        # Beside the transfer, and done before the commit: an interruption after that would leave a share that
        # has no link.
        counting = tasks.work(lambda: self._margins(list(shards.values())), long=True)
        await in_groups(tasks, range(self._shape.stripes), partial(self._send, writer), writer.lanes, _FAST)
        record, encoded = await tasks.work(self._finish, long=True)
        margins = await counting
        share = id_of(encoded)
        name = source.name.encode("utf-8", "surrogateescape")
        await writer.commit(share, encoded, shards, name, list(writer.shards))
        if not writer.failures:
            stored = self._shape.stored_bytes(shards.values(), len(encoded))
            return Scattered(share, record, list(shards), stored, margins)
        return await self._replace_failed(writer, share, record)

    async def _connect(self) -> list[Remote]:
        calls = {name: list(map(self._pool.connect, addresses)) for name, addresses in self._named.items()}
        await self._tasks.all_of(call for own in calls.values() for call in own)
        nodes = list(dict.fromkeys(node for own in calls.values() for call in own if (node := call.result())))
        silent = [name for name, own in calls.items() if not any(call.result() for call in own)]
        if silent and (len(nodes) < LEAST_NODES or len(nodes) <= len(silent)):
            raise NoProgressError(f"too few nodes to scatter on: {no_answer(silent)}")
        if not LEAST_NODES <= len(nodes) <= MOST_NODES:
            raise InputError(
                f"too {'few' if len(nodes) < LEAST_NODES else 'many'} nodes: "
                f"scatter takes from {LEAST_NODES} to {MOST_NODES} different ones, and --node names "
                f"{len(nodes)}."
            )
        if silent:
            log.warning("going on with %d nodes: %s", len(nodes), no_answer(silent))
        return nodes

    def _plan(self, nodes: list[Remote]) -> tuple[dict[Remote, int], int]:
        source, options = self._source, self._options
        sizes = level_sizes(source.entries, self._levels, len(self._names))
        shape = self._shape = choose_shape(options.code, sizes, options.redundancy, len(nodes))
        self._scheme = scheme_for(shape)
        lengths = [
            length for level, size in enumerate(sizes) for length in shape.segment_lengths(level, size)
        ]
        source.cut(by_level(source.entries, self._levels), lengths)
        self._roots = [bytes(proofs.HASH_SIZE * len(sizes))] * shape.stripes
        self._segments = [Segment(length, bytes(DIGEST_SIZE)) for length in lengths]
        self._draft = self._record()
        source.check_manifest(self._draft.manifest)
        taken = assign_shards(
            shape,
            self._seed,
            [node.identity for node in nodes],
            [0] * len(nodes),
            bits.span(0, sum(shape.shards)),
        )
        if not all(margin(self._scheme, taken, level, 1) for level in shape.levels):
            raise InputError(
                f"too few nodes: on {len(nodes)} at redundancy {options.redundancy:g}, "
                "losing one could lose data. Add nodes, or raise --redundancy."
            )
        return {node: own for node, own in zip(nodes, taken, strict=True) if own}, len(self._draft.encode())

    def _record(self) -> Record:
        manifest = Manifest(
            self._source.entries, list(self._segments), self._source.is_folder, self._source.top
        )
        return Record(self._seed, self._shape, self._names, self._levels, manifest, b"".join(self._roots))

    def _code(self, stripe: int, spare: StripeBuffer | None) -> StripeBuffer:
        shape, message, parts = self._shape, self._scheme.message_buffer(), {}
        for level in shape.levels:
            if (index := self._draft.segment(stripe, level)) is not None:
                length = parts[level] = self._segments[index].length
                data = self._source.fill(index, message[shape.starts[level] :][:length])
                self._segments[index] = Segment(length, digest(data))
        out = spare or StripeBuffer(shape, self._shards)
        self._roots[stripe] = b"".join(out.code(self._scheme, stripe, parts))
        return out

    async def _send(self, writer: ShardWriter, stripes: Sequence[int]) -> int:
        """Code some stripes, and then offer each node its pieces of them at once. Returns their bytes."""
        tasks, nodes = self._tasks, len(writer.shards)
        coding = [
            tasks.work(partial(self._code, stripe, self._spare.pop() if self._spare else None))
            for stripe in stripes
        ]
        await tasks.all_of(coding)
        coded = {stripe: job.result() for stripe, job in zip(stripes, coding, strict=True)}

        async def put(stripe: int) -> None:
            await writer.put(stripe, coded[stripe].pieces)
            self._spare.append(coded[stripe])
            if len(writer.shards) < nodes and not self._decodes(writer):
                raise _lost_nodes(writer)
            self.done += sum(
                segment.length for segment in self._draft.segments(stripe, self._shape.levels).values()
            )

        await tasks.each(stripes, put, len(stripes))
        return len(stripes) * writer.stripe_size

    def _decodes(self, writer: ShardWriter) -> bool:
        return len(self._scheme.known(bits.union(writer.shards.values()))) == len(self._names)

    def _finish(self) -> tuple[Record, bytes]:
        self._source.check_settled(0, self._segments)
        return (record := self._record()), record.encode()

    def _margins(self, holdings: list[int]) -> list[int | None]:
        return [margin(self._scheme, holdings, level) for level in self._shape.levels]

    async def _replace_failed(self, writer: ShardWriter, share: bytes, record: Record) -> Scattered:
        """Repair the share at once, so that the other nodes take the shards of those that failed."""
        try:
            if not self._decodes(writer):
                raise _lost_nodes(writer)
            for node, error in writer.failures.items():
                log.warning("%s The other nodes take its blocks.", error)
                node.session.close(CloseReason.LEAVING)
            log.warning(
                "if this is stopped now, the share stays stored as %s", format_id(share, scattered=True)
            )
            holders = Holders(self._pool, share, [node.address for node in writer.shards], follow=False)
            repaired = await Repair(holders).run()
            if (health := repaired.health).lost:
                raise _lost_nodes(writer)
        except FountainError:
            await self._tasks.all_of(
                [node.ask(no_body, RequestKind.DISCARD, share) for node in writer.shards]
            )
            raise
        if health.missing:
            log.warning(
                "it has less redundancy than was asked for. Run `p2pfountain repair` with another --node."
            )
        return Scattered(share, record, list(health.shards), health.stored_bytes, health.margins)


def _lost_nodes(writer: ShardWriter) -> FountainError:
    first = next(iter(writer.failures.values()))
    failed = some_of([str(node) for node in writer.failures])
    return type(first)(
        f"cannot scatter, and nothing was stored: too many nodes failed ({failed}). First, {first}"
    )
