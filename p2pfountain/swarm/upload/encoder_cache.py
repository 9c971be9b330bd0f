"""The segments that are in memory and ready to encode, across all the shares of a node, within a bound."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from p2pfountain.codes.encoder import Encoder
from p2pfountain.errors import FountainError
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm.coder import Coder, buffer_size
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.uncoded import BlockWriter, UncodedWriter
from p2pfountain.wire.listener import Sender
from p2pfountain.wire.session import Session

_MOST_BYTES = 100 << 20
_MOST_UNREAD = 3  # segments kept although nobody is asking for them
_MOST_LOADING = 8  # segments of one share, so that a share on a stuck disk cannot fill the cache
# Seconds. When more segments are wanted than fit, each stays this long, to be worth its loading.
_TURN = 0.25


@dataclass(frozen=True, slots=True, eq=False)
class Loader:
    """What it takes to read one share's segments: where they are, whose jobs read them, and whom to tell."""

    inventory: Inventory
    scope: Scope
    on_unreadable: Callable[[float, int, FountainError], None]


class Key(NamedTuple):
    """One segment, in one of the two forms in which it is sent."""

    loader: Loader
    segment: int
    uncoded: bool = False


@dataclass(slots=True)
class _Entry:
    size: int
    buffer: memoryview | None = None  # None while it is loading, like `writer`
    writer: BlockWriter | None = None
    ready_at: float = math.inf
    readers: dict[Sender, Session] = field(default_factory=dict)  # by the request that each is serving


class EncoderCache:
    """Loads segments for the sessions that ask, and wakes those when theirs is ready."""

    def __init__(self, coder: Coder) -> None:
        self._coder = coder
        self._entries: dict[Key, _Entry] = {}
        self._unread: dict[Key, None] = {}
        self._loading: Counter[Loader] = Counter()
        self._bytes = 0
        self._waiting: dict[Session, None] = {}
        self._pinned: set[Key] = set()
        self.retry_at = math.inf

    @contextmanager
    def pinning(self) -> Iterator[None]:
        """What is borrowed within this stays until its end. After that, an eviction recalls queued blocks."""
        try:
            yield
        finally:
            self._pinned.clear()

    def borrow(self, now: float, key: Key, request: Sender, session: Session) -> BlockWriter | None:
        """The segment's writer. If there is none yet, `session` is woken later."""
        entry = self._entries.get(key) or self._load(now, key)
        if entry is None:
            self._waiting[session] = None
            self.retry_at = min(self.retry_at, now + _TURN / 8)
            return None
        self._pinned.add(key)
        if request not in entry.readers:
            entry.readers[request] = session
            self._unread.pop(key, None)
        return entry.writer

    def peek(self, key: Key) -> Encoder | None:
        entry = self._entries.get(key)
        return entry.writer if entry and isinstance(entry.writer, Encoder) else None

    def release(self, key: Key, request: Sender) -> None:
        """`request` must have no blocks queued."""
        if entry := self._entries.get(key):
            entry.readers.pop(request, None)
            self._note_unread(key, entry)

    def donate(self, now: float, key: Key, buffer: memoryview, writer: BlockWriter) -> None:
        """Keep a segment that has just been verified in `buffer`, if there is room."""
        if self._bytes >= _MOST_BYTES or key in self._entries:
            self._coder.give(buffer)
            return
        entry = self._entries[key] = _Entry(len(buffer), buffer, writer, now)
        self._bytes += entry.size
        self._note_unread(key, entry)

    def drop(self, loader: Loader) -> None:
        """Forget a share whose scope has closed."""
        for key in [key for key in self._entries if key.loader is loader]:
            self._evict(key)
        del self._loading[loader]

    def forget(self, loader: Loader, number: int) -> None:
        """Let go of a payload whose number may come to stand for another."""
        for key in Key(loader, number), Key(loader, number, True):
            if key in self._entries and self._entries[key].writer:
                self._evict(key)

    def poll(self, now: float) -> None:
        if now >= self.retry_at:
            waiting, self._waiting, self.retry_at = self._waiting, {}, math.inf
            for session in waiting:
                session.offer_blocks()

    def _note_unread(self, key: Key, entry: _Entry) -> None:
        if entry.writer and not entry.readers:
            self._unread[key] = None
            if len(self._unread) > _MOST_UNREAD:
                self._evict(next(iter(self._unread)))

    def _evict(self, key: Key) -> None:
        entry = self._entries.pop(key)
        self._unread.pop(key, None)
        self._bytes -= entry.size
        for request, session in entry.readers.items():
            session.recall(request)
        if entry.buffer is not None:
            self._coder.give(entry.buffer)

    def _make_room(self, now: float, loader: Loader) -> bool:
        while self._bytes >= _MOST_BYTES:
            loaded = (key for key, entry in self._entries.items() if entry.writer and key not in self._pinned)
            oldest = next(iter(self._unread), None) or next(loaded, None)
            if oldest is None:  # Others' disks may be stuck, so each share may load one beyond the bound.
                return not self._loading[loader]
            if not self._unread and now < self._entries[oldest].ready_at + _TURN:
                return False
            self._evict(oldest)
        return self._loading[loader] < _MOST_LOADING

    def _load(self, now: float, key: Key) -> _Entry | None:
        loader, segment, uncoded = key
        if loader.scope.closed or not self._make_room(now, loader):
            return None
        code = loader.inventory.code(segment)
        entry = self._entries[key] = _Entry(buffer_size(code.composite_size))
        self._bytes += entry.size
        self._loading[loader] += 1

        def load() -> tuple[memoryview, BlockWriter]:
            buffer = self._coder.take(code.composite_size)
            loader.inventory.read(segment, buffer)
            return buffer, UncodedWriter(code, buffer) if uncoded else code.encoder_in(buffer)

        def loaded(now: float, result: tuple[memoryview, BlockWriter]) -> None:
            self._loading[loader] -= 1
            (entry.buffer, entry.writer), entry.ready_at = result, now
            for session in entry.readers.values():
                session.offer_blocks()
            self._note_unread(key, entry)

        def failed(now: float, error: FountainError) -> None:
            self._loading[loader] -= 1
            self._evict(key)
            for session in entry.readers.values():  # They may have other segments to go on with.
                session.offer_blocks()
            loader.on_unreadable(now, segment, error)

        loader.scope.submit(load, loaded, failed)
        return entry
