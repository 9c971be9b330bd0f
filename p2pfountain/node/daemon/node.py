"""A `Node` that is the same peer on the same port after a restart, and that can be looked into."""

import gc
from collections.abc import Callable
from pathlib import Path

import trio

from p2pfountain.errors import InputError
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.source import Source
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.node.daemon.config import Config
from p2pfountain.node.daemon.logs import log
from p2pfountain.node.driver import Network
from p2pfountain.node.node import Node
from p2pfountain.node.sockets.addresses import own_addresses
from p2pfountain.node.sockets.udp import Udp
from p2pfountain.runtime.faults import Faults
from p2pfountain.storage.server.server import StorageServer
from p2pfountain.swarm.host import Host
from p2pfountain.swarm.share import Share


class SamePort(Network):
    """Takes the port of the last run when any will do, because the links of that run name it."""

    def __init__(self, last_port: int) -> None:
        self._last_port = last_port

    def open(self, host: str, port: int) -> Udp:
        if port or not self._last_port:
            return super().open(host, port)
        try:
            return super().open(host, self._last_port)
        except InputError:
            udp = super().open(host, 0)
        log.warning("port %d of the last run is not free, so old links name the wrong port", self._last_port)
        return udp


class DaemonNode(Node):
    def __init__(self, config: Config, secret: bytes) -> None:
        super().__init__(
            config.listen,
            state=config.state,
            upload_limit=config.upload_limit,
            download_limit=config.download_limit,
            lan=config.lan,
            dht=config.dht,
            dht_bootstrap=config.dht_bootstrap,
        )
        self._secret, self._hashes = secret, HashCache(config.state)
        self._sent_by_dropped, self._has_garbage = 0, False
        self.blocks_mirrored = self.bytes_hashed = 0
        self.storage: StorageServer | None = None

    def _identity_secret(self) -> bytes:
        return self._secret

    @property
    def host(self) -> Host:
        return self._driver.host

    @property
    def faults(self) -> Faults:
        return self.host.runtime.faults

    @property
    def port(self) -> int:
        return self._driver.udp.address[1]

    @property
    def blocks_sent(self) -> int:
        stored = self.storage.packets()["sent"] if self.storage else 0
        return stored + self._sent_by_dropped + sum(share.uploader.blocks_sent for share in self._stores)

    @property
    def blocks_received(self) -> int:
        return self.blocks_mirrored + (self.storage.packets()["received"] if self.storage else 0)

    def hints(self) -> tuple[str, ...]:
        return own_addresses(self._driver.udp)

    def limit(self, upload: float | None, download: float | None) -> None:
        self.host.endpoint.upload_limit, self.host.throttle.limit = upload, download
        self._driver.wake()

    def hash_counter(self) -> Callable[[int], None]:
        """Takes the bytes done of one scan. A step beyond one segment is what the cache knew."""
        last: int | None = None

        def count(done: int) -> None:
            nonlocal last
            self.bytes_hashed += done - last if last is not None and done - last <= SEGMENT_SIZE else 0
            last = done

        return count

    async def identify(self, path: Path) -> bytes:
        """The id that `path` has now, without serving it. Its hashes are kept."""

        count = self.hash_counter()

        def report(done: int, total: int) -> None:
            trio.from_thread.check_cancelled()
            trio.from_thread.run_sync(count, done)

        def scan() -> bytes:
            source = Source.scan(path, report, lambda warning: None, self._hashes)
            return Head.of(source.manifest.encode()).id

        return await trio.to_thread.run_sync(scan)

    def free_dropped(self) -> None:
        """Free the shares that have gone. Their parts refer to each other, so only the collector can.

        Left to itself it runs after a count of allocations, which a quiet node may not reach for days.
        """
        if self._has_garbage:
            self._has_garbage = False
            gc.collect()

    async def withdraw(self, share: Share) -> None:
        with trio.CancelScope(shield=True):
            await self._drop(share)

    async def _drop(self, share: Share) -> None:
        counted = share in self._stores
        await super()._drop(share)
        self._has_garbage = True
        if counted:
            self._sent_by_dropped += share.uploader.blocks_sent
            share.uploader.blocks_sent = 0
