"""One share of a daemon as `status` and the commands see it, and the life of its task."""

import abc
import enum
from collections.abc import Callable
from typing import Any

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError
from p2pfountain.files.channel.key import ChannelKey
from p2pfountain.formats.link import Link, format_id
from p2pfountain.formats.names import portable
from p2pfountain.formats.text import printable
from p2pfountain.formats.version import Version
from p2pfountain.node.channels.publisher import Publisher
from p2pfountain.node.daemon.logs import SHORT_ID, log
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.disks import DiskGoneError
from p2pfountain.node.daemon.shares.mirror import Mirror
from p2pfountain.node.daemon.shares.publishing import describe_version
from p2pfountain.node.daemon.shares.wording import for_daemon
from p2pfountain.swarm.share import Share

_MOST_STRAYS = 10  # that `status` names


class State(enum.StrEnum):
    HASHING = "hashing"
    FETCHING = "fetching"
    SEEDING = "seeding"
    DAMAGED = "damaged"
    MISSING = "missing"
    FAILED = "failed"


class GoneError(InputError):
    """None of a share's files is at its path."""

    def __init__(self) -> None:
        super().__init__("its files are gone. Restore them, or remove the share.")


class Entry(abc.ABC):
    """A subclass keeps the path served."""

    def __init__(self, node: DaemonNode, copy: Copy) -> None:
        self._node, self.copy, self.wish = node, copy, copy.wish
        self._mirror = Mirror(node, copy, self.wish.link) if self.wish.link else None
        self.configured = False
        self.error: FountainError | None = None
        self.state = State.HASHING
        self.tried = trio.Event()  # it is served, being fetched, or known to be in trouble
        self.check_at = 0.0  # by `time.monotonic`, when its files are next to be looked over
        self._done = self._total = 0
        self._logged = ""  # the last error
        self._life, self._ended = trio.CancelScope(), trio.Event()

    def __str__(self) -> str:
        return printable(str(self.wish.path)) + (f" ({self.bare[:SHORT_ID]})" if self.bare else "")

    @property
    def id(self) -> bytes | None:
        return self.copy.id

    @property
    def bare(self) -> str | None:
        """Its id as users see it."""
        return format_id(self.id) if self.id else None

    @property
    def channel_id(self) -> bytes | None:
        """Of the channel that it publishes or follows, as far as that is known yet."""
        return self.copy.key.first_link.id if self.copy.key else None

    @property
    def _publisher(self) -> Publisher | None:
        return self._node.channels.publishers.get(self.channel_id) if self.channel_id else None

    @property
    def version(self) -> Version | None:
        """The version of its channel that the path holds."""
        version = self._publisher.version if self._publisher else None
        return version if version and version.share_id == self.id else None

    @property
    def newest(self) -> Version | None:
        return self._publisher.newest if self._publisher else None

    @property
    def is_served(self) -> bool:
        return self.state in (State.SEEDING, State.DAMAGED)

    @property
    def share(self) -> Share | None:
        """Paths with the same content have one share between them."""
        is_open = self.id and (self.is_served or self.state is State.FETCHING)
        return self._node.host.shares.get(self.id or b"") if is_open else None

    def is_newest_of(self, key: ChannelKey) -> bool:
        return self.channel_id == key.first_link.id and self.version is not None

    def has_id_starting(self, prefix: str) -> bool:
        """Whether its own id, or its channel's, starts so."""
        ids = self.bare, format_id(self.channel_id, channel=True) if self.channel_id else None
        return any(text and text.startswith(prefix) for text in ids)

    def describe(self, hints: tuple[str, ...]) -> dict[str, Any]:
        share, link, findings = self.share, self.wish.link, self.copy.findings
        name = link.name if link else portable(self.wish.path.name)
        strays = findings.strays if findings and self.is_served else []
        key, publisher = self.copy.key, self._publisher
        channel = str(publisher.link(hints) if publisher else key.link(name, hints)) if key else None
        return describe_version(channel, self.version, self.newest) | {
            "id": self.bare,
            "link": self.id and str(Link(self.id, name, hints)),
            "state": self.state,
            "path": portable(self.wish.path),
            "mirror": link is not None,
            "configured": self.configured,
            "bytes": self._done,
            "total": self._total,
            "peers": len(share.peers) if share else 0,
            "blocks_sent": share.uploader.blocks_sent if share else 0,
            "error": str(self.error) if self.error else None,
            "strays": list(map(portable, strays[:_MOST_STRAYS])),
            "stray_count": len(strays),
            "kept": [],
        }

    @abc.abstractmethod
    def on_checked(self, present: bool) -> None:
        """Take the news of whether its path exists."""

    @abc.abstractmethod
    def on_outline(self, outline: bytes) -> None:
        """Take the hash of its files' sizes and times."""

    @abc.abstractmethod
    async def _keep(self, announce: Callable[..., None]) -> None:
        """Until cancelled."""

    @abc.abstractmethod
    async def _withdraw(self) -> None:
        """Stop serving."""

    async def stop(self) -> None:
        self._life.cancel()
        await self._ended.wait()

    async def run(self, announce: Callable[..., None]) -> None:
        """`announce` logs the first success, which a node with many shares does quietly as it starts."""
        try:
            with self._life:
                await self._keep(announce)
            await self._withdraw()
        finally:
            self.tried.set()
            self._ended.set()

    def _report(
        self, state: State, error: FountainError | None, announce: Callable[..., None] = log.info
    ) -> None:
        if error and str(error) != self._logged:
            log.warning("share %s: %s", self, error)
        elif state is State.SEEDING is not self.state:
            (log.info if self.tried.is_set() else announce)("seeding %s", self)
        self.state, self.error, self._logged = state, error, str(error or "")
        self.tried.set()

    def _classify(self, error: FountainError) -> tuple[State, FountainError]:
        if isinstance(error, NoProgressError):
            return State.FETCHING, NoProgressError(for_daemon(str(error)))
        if isinstance(error, DiskGoneError | GoneError):
            return State.MISSING, error
        return State.FAILED, FountainError(for_daemon(str(error))) if self._mirror else error
