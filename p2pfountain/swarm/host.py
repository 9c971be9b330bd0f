"""Everything one peer does, with no socket, clock or thread of its own.

A driver passes datagrams to `handle`, sends what `poll` yields, runs `jobs`, and comes back by
`deadline`. The node does that with a socket and worker threads, the simulator with neither.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from random import Random
from typing import Any, Protocol

from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest
from p2pfountain.runtime.jobs import Job, Readable, Writable
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.download import Download
from p2pfountain.swarm.library import Library
from p2pfountain.swarm.peer import Peer
from p2pfountain.swarm.share import Share
from p2pfountain.swarm.throttle import Throttle
from p2pfountain.wire.endpoint import Endpoint, Transmit
from p2pfountain.wire.handshake.hello import Profile
from p2pfountain.wire.session import Address


class Timed(Protocol):
    def poll(self, now: float) -> None: ...
    def deadline(self) -> float: ...


class Host:
    def __init__(
        self,
        now: float,
        profile: Profile,
        random: Random,
        upload_limit: float | None = None,
        coder: Coder | None = None,
    ) -> None:
        """`random` makes the keys, so outside a simulation it must be a SystemRandom."""
        self.random, self.identity = random, profile.identity.public
        self.endpoint = Endpoint(now, profile, random, upload_limit)
        self.handle = self.endpoint.handle
        self.coder = coder or Coder()
        self.download_limit: float | None = None  # bytes of UDP payload a second
        self.throttle = Throttle(now)
        self.peer_type = Peer
        self.jobs: deque[Job[Any]] = deque()
        self.library = Library(self.coder, self.jobs)
        self.shares: dict[bytes, Share] = {}
        self._timed: dict[Timed, None] = {}  # so that idle shares cost nothing

    def seed(self, head: Head, encoded_manifest: bytes, manifest: Manifest, source: Readable) -> Share:
        share = self._add(head.id, source)
        share.seed(head, encoded_manifest, manifest)
        return share

    def fetch(
        self, share_id: bytes, target: Writable, sources: Iterable[Address], on_end: Callable[[], None]
    ) -> tuple[Share, Download]:
        share = self._add(share_id, target)
        download = share.fetch(target, on_end)
        share.add_sources(sources)
        self.watch(share)
        return share, download

    def _add(self, share_id: bytes, store: Readable) -> Share:
        assert share_id not in self.shares
        share = self.shares[share_id] = Share(self, share_id, store)
        self.endpoint.lobby.add(share)
        return share

    def watch(self, timed: Timed) -> None:
        """Poll `timed` until it has no deadline."""
        self._timed[timed] = None

    def remove(self, share: Share) -> None:
        if self.shares.get(share.id) is share:
            del self.shares[share.id]
            self.endpoint.lobby.remove(share)
            share.close()

    def poll(self, now: float) -> Iterator[Transmit]:
        self.library.poll(now)
        if len(self._timed) > 1 and self.download_limit:
            first = next(iter(self._timed))  # each in turn gets to ask first
            self._timed[first] = self._timed.pop(first)
        for timed in list(self._timed):
            timed.poll(now)
            if timed.deadline() == math.inf:
                del self._timed[timed]
        return self.endpoint.poll(now)

    def deadline(self) -> float:
        deadline = min(self.endpoint.deadline(), self.library.retry_at)
        for timed in self._timed:
            deadline = min(deadline, timed.deadline())
        return deadline
