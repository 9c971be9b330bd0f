"""The memory for the bodies of requests, from when a node takes one until its job has run.

An upload cannot be dropped and read again as an answer can. So when the memory is full, and no upload could
begin for a while, the sessions that make the worst use of it are closed. Until then any speed will do.
"""

import math
from collections import Counter
from typing import NamedTuple, Protocol

from p2pfountain.runtime.scope import Scope

UPLOAD_MEMORY = 1024 << 20  # twice the largest body, so that no session can hold all of it
UPLOAD_PATIENCE = 10.0  # seconds; well below a client's default timeout
# Bytes a second. An upload queues as if it had come later by its time at this rate. So small ones pass large
# ones, but not for ever.
_NOMINAL_RATE = 8 << 20


class Uploader(Protocol):
    """A session that sends bodies. Its methods do not raise."""

    host: str
    packets_in: int

    @property
    def next_upload(self) -> int:
        """The size of the body that it could take now, or 0."""

    @property
    def reclaimable(self) -> int:
        """The bytes that closing it would free at once."""

    def begin_upload(self, now: float) -> None: ...
    def close_as_too_slow(self) -> None: ...


class _Blocked(NamedTuple):
    """A wait for memory."""

    waiter: Uploader
    until: float  # when holders are closed for it
    packets: dict[Uploader, int]  # that each holder had sent when the wait began


class UploadMemory:
    """Reserves memory for one upload after another, first for the host that holds least."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.used = 0
        self._held, self._by_host = Counter[Uploader](), Counter[str]()
        self._waiting: dict[Uploader, float] = {}  # each with its place in the queue, as a time
        self._changed = False
        self._blocked: _Blocked | None = None

    def held_by(self, uploader: Uploader) -> int:
        return self._held[uploader]

    def update(self, now: float, uploader: Uploader) -> None:
        """Note whether `uploader` waits for memory. Call it whenever `next_upload` may have changed."""
        if size := uploader.next_upload:
            self._waiting.setdefault(uploader, now + size / _NOMINAL_RATE)
        elif self._waiting.pop(uploader, None) is None:
            return
        self._wake()

    def release(self, uploader: Uploader, size: int) -> None:
        if size:
            self._count(uploader, -size)
            self._wake()

    def _wake(self) -> None:
        self._changed = True
        self._scope.watch(self)

    def _count(self, uploader: Uploader, size: int) -> None:
        self.used += size
        self._held[uploader] += size
        self._by_host[uploader.host] += size
        if not self._held[uploader]:
            del self._held[uploader]
        if not self._by_host[uploader.host]:
            del self._by_host[uploader.host]

    def poll(self, now: float) -> None:
        if now < self.deadline():
            return
        while self._waiting:
            first = min(self._waiting, key=lambda each: (self._by_host[each.host], self._waiting[each]))
            size = first.next_upload
            if size and self.used + size > UPLOAD_MEMORY:
                self._on_blocked(now, first, self.used + size - UPLOAD_MEMORY)
                break
            del self._waiting[first]
            if size:
                self._count(first, size)
                # A waiter that holds memory begins its wait anew. One with none keeps its deadline.
                if self._blocked and self._held[self._blocked.waiter]:
                    self._blocked = None
                first.begin_upload(now)
                self.update(now, first)
        else:
            self._blocked = None
        self._changed = False

    def _on_blocked(self, now: float, waiter: Uploader, lacking: int) -> None:
        if self._blocked and self._blocked.waiter in self._waiting:
            if now < self._blocked.until:
                return
            self._close_slowest(self._blocked.packets, lacking)
        packets = {holder: holder.packets_in for holder in self._held}
        self._blocked = _Blocked(waiter, now + UPLOAD_PATIENCE, packets)

    def _close_slowest(self, before: dict[Uploader, int], lacking: int) -> None:
        """Free `lacking` bytes, from the holders that have sent least for what they hold."""
        holders = [holder for holder in before if holder.reclaimable]
        holders.sort(key=lambda holder: (holder.packets_in - before[holder] + 1) / self._held[holder])
        for holder in holders:
            if lacking > 0:
                lacking -= holder.reclaimable
                holder.close_as_too_slow()

    def deadline(self) -> float:
        return -math.inf if self._changed else self._blocked.until if self._blocked else math.inf
