"""The segments that are in memory and ready to mint from, across all shares, within a fixed bound."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Protocol

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.errors import FountainError
from p2pfountain.runtime.jobs import Job
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.plain import PlainEncoder

_MOST_BYTES = 100 << 20
_MOST_UNREAD = 3  # segments kept although nobody is asking for them
# When more segments are wanted than fit, each stays this long, so that loading it was worth the cost.
_TURN = 0.25


class Shelf(Protocol):
    """A share, as the library sees it."""

    def code(self, segment: int) -> OnlineCode: ...
    def read(self, segment: int, out: memoryview) -> None: ...
    def on_unreadable(self, now: float, segment: int, error: FountainError) -> None: ...


class Reader(Protocol):
    def wake(self) -> None:
        """Ask again: the segment is ready, or there may be room for it."""


_Key = tuple[Shelf, int, bool]  # a segment, and whether its blocks are wanted plain
Writer = Encoder | PlainEncoder


@dataclass(slots=True)
class _Volume:
    buffer: memoryview
    encoder: Writer | None = None
    ready_at: float = math.inf
    readers: dict[Reader, None] = field(default_factory=dict)


class Library:
    def __init__(self, coder: Coder, jobs: deque[Job[Any]]) -> None:
        self._coder, self._jobs = coder, jobs
        self._volumes: dict[_Key, _Volume] = {}
        self._unread: dict[_Key, None] = {}
        self._bytes = 0
        self._waiting: dict[Reader, None] = {}
        self.retry_at = math.inf

    def borrow(
        self, now: float, shelf: Shelf, segment: int, reader: Reader, plain: bool = False
    ) -> Writer | None:
        """The segment's encoder, good until the next call. If there is none yet, `reader` is woken later."""
        key = shelf, segment, plain
        volume = self._volumes.get(key) or self._load(now, key)
        if volume is None:
            self._waiting[reader] = None
            self.retry_at = min(self.retry_at, now + _TURN / 8)
            return None
        if reader not in volume.readers:
            volume.readers[reader] = None
            self._unread.pop(key, None)
        return volume.encoder

    def peek(self, shelf: Shelf, segment: int) -> Encoder | None:
        volume = self._volumes.get((shelf, segment, False))
        return volume.encoder if volume and isinstance(volume.encoder, Encoder) else None

    def release(self, shelf: Shelf, segment: int, reader: Reader, plain: bool = False) -> None:
        if volume := self._volumes.get((shelf, segment, plain)):
            volume.readers.pop(reader, None)
            self._note_unread((shelf, segment, plain), volume)

    def donate(self, now: float, shelf: Shelf, segment: int, buffer: memoryview) -> None:
        """Keep a segment that has just been solved in `buffer`, if there is room."""
        if self._bytes >= _MOST_BYTES:
            self._coder.give(buffer)
            return
        volume = _Volume(buffer, shelf.code(segment).encoder_in(buffer, solved=True), now)
        self._volumes[shelf, segment, False] = volume
        self._bytes += len(buffer)
        self._note_unread((shelf, segment, False), volume)

    def poll(self, now: float) -> None:
        if now >= self.retry_at:
            waiting, self._waiting, self.retry_at = self._waiting, {}, math.inf
            for reader in waiting:
                reader.wake()

    def _note_unread(self, key: _Key, volume: _Volume) -> None:
        if volume.encoder and not volume.readers:
            self._unread[key] = None
            if len(self._unread) > _MOST_UNREAD:
                self._evict(next(iter(self._unread)))

    def _evict(self, key: _Key) -> None:
        volume = self._volumes.pop(key)
        self._unread.pop(key, None)
        self._bytes -= len(volume.buffer)
        self._coder.give(volume.buffer)

    def _load(self, now: float, key: _Key) -> _Volume | None:
        while self._bytes >= _MOST_BYTES:
            oldest = next(iter(self._unread or self._volumes))
            if not self._unread and now < self._volumes[oldest].ready_at + _TURN:
                return None
            self._evict(oldest)
        shelf, segment, plain = key
        code = shelf.code(segment)
        volume = self._volumes[key] = _Volume(self._coder.take(code.composite_size))
        self._bytes += len(volume.buffer)

        def load() -> Writer:
            shelf.read(segment, volume.buffer)
            return PlainEncoder(code, volume.buffer) if plain else code.encoder_in(volume.buffer)

        def loaded(now: float, encoder: Writer) -> None:
            volume.encoder, volume.ready_at = encoder, now
            for reader in volume.readers:
                reader.wake()
            self._note_unread(key, volume)

        def failed(now: float, error: FountainError) -> None:
            self._evict(key)
            shelf.on_unreadable(now, segment, error)

        self._jobs.append(Job(shelf, load, loaded, failed))
        return volume
