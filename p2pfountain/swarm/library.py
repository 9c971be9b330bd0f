"""The segments that are in memory and ready to mint from, across all shares, within a fixed bound."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Protocol

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.errors import FountainError
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.jobs import Job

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


@dataclass(slots=True)
class _Volume:
    buffer: memoryview
    encoder: Encoder | None = None
    ready_at: float = math.inf
    readers: dict[Reader, None] = field(default_factory=dict)


class Library:
    def __init__(self, coder: Coder, jobs: deque[Job[Any]]) -> None:
        self._coder, self._jobs = coder, jobs
        self._volumes: dict[tuple[Shelf, int], _Volume] = {}
        self._unread: dict[tuple[Shelf, int], None] = {}
        self._bytes = 0
        self._waiting: dict[Reader, None] = {}
        self.retry_at = math.inf

    def borrow(self, now: float, shelf: Shelf, segment: int, reader: Reader) -> Encoder | None:
        """The segment's encoder, good until the next call. If there is none yet, `reader` is woken later."""
        key = shelf, segment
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
        volume = self._volumes.get((shelf, segment))
        return volume.encoder if volume else None

    def release(self, shelf: Shelf, segment: int, reader: Reader) -> None:
        if volume := self._volumes.get((shelf, segment)):
            volume.readers.pop(reader, None)
            self._note_unread((shelf, segment), volume)

    def donate(self, now: float, shelf: Shelf, segment: int, buffer: memoryview) -> None:
        """Keep a segment that has just been solved in `buffer`, if there is room."""
        if self._bytes >= _MOST_BYTES:
            self._coder.give(buffer)
            return
        volume = _Volume(buffer, shelf.code(segment).encoder_in(buffer, solved=True), now)
        self._volumes[shelf, segment] = volume
        self._bytes += len(buffer)
        self._note_unread((shelf, segment), volume)

    def poll(self, now: float) -> None:
        if now >= self.retry_at:
            waiting, self._waiting, self.retry_at = self._waiting, {}, math.inf
            for reader in waiting:
                reader.wake()

    def _note_unread(self, key: tuple[Shelf, int], volume: _Volume) -> None:
        if volume.encoder and not volume.readers:
            self._unread[key] = None
            if len(self._unread) > _MOST_UNREAD:
                self._evict(next(iter(self._unread)))

    def _evict(self, key: tuple[Shelf, int]) -> None:
        volume = self._volumes.pop(key)
        self._unread.pop(key, None)
        self._bytes -= len(volume.buffer)
        self._coder.give(volume.buffer)

    def _load(self, now: float, key: tuple[Shelf, int]) -> _Volume | None:
        while self._bytes >= _MOST_BYTES:
            oldest = next(iter(self._unread or self._volumes))
            if not self._unread and now < self._volumes[oldest].ready_at + _TURN:
                return None
            self._evict(oldest)
        shelf, segment = key
        code = shelf.code(segment)
        volume = self._volumes[key] = _Volume(self._coder.take(code.composite_size))
        self._bytes += len(volume.buffer)

        def load() -> Encoder:
            shelf.read(segment, volume.buffer)
            return code.encoder_in(volume.buffer)

        def loaded(now: float, encoder: Encoder) -> None:
            volume.encoder, volume.ready_at = encoder, now
            for reader in volume.readers:
                reader.wake()
            self._note_unread(key, volume)

        def failed(now: float, error: FountainError) -> None:
            self._evict(key)
            shelf.on_unreadable(now, segment, error)

        self._jobs.append(Job(shelf, load, loaded, failed))
        return volume
