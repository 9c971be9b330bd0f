"""One peer's session in one channel: its versions, and peer exchange as in a share."""

import math
from collections.abc import Callable

from p2pfountain.formats.version import Version
from p2pfountain.swarm import messages
from p2pfountain.swarm.messages import Kind
from p2pfountain.swarm.peers.neighbours import Neighbours
from p2pfountain.swarm.peers.peer import Peer
from p2pfountain.wire.fields import items, pack, typed, unpack
from p2pfountain.wire.listener import Listener

PUBLISHING = "publishing"  # the key in a greeting
_VERSION, _PING = "version", "ping"  # the kinds of message
_REQUEST_GAP, _REQUESTS = 0.5, 24  # seconds for each request that costs us a message, and how many at once


class Connection(Listener):
    """`on_version` takes the time, this connection, and the bytes of a version, which are empty for none."""

    def __init__(
        self,
        peer: Peer,
        neighbours: Neighbours,
        on_version: Callable[[float, "Connection", bytes], None],
        on_closed: Callable[[float, "Connection"], None],
    ) -> None:
        self.peer, self._neighbours = peer, neighbours
        self._on_version, self._on_closed = on_version, on_closed
        self.is_publisher = peer.session.terms.greeting.get(PUBLISHING) is True
        self.has_reported = False  # it has said which version it has, if any
        self._told: bytes | None = None
        self._asked_at = -math.inf

    def tell(self, version: Version | None) -> None:
        """Send our newest version, unless it was the last that we sent."""
        if (encoded := version.encoded if version else b"") != self._told:
            self._told = encoded
            self.peer.session.send(pack([_VERSION, encoded]))

    def ping(self) -> None:
        """Send a message that means nothing, so that the session soon knows if the peer has gone."""
        if self.peer.session.answering:
            self.peer.session.send(pack([_PING]))

    def on_message(self, now: float, message: bytes) -> None:
        kind, arguments = messages.read(message)
        if kind is Kind.PEERS:
            packed = [typed(one, bytes) for one in typed(arguments[0], list)[: messages.MAX_ADDRESSES]]
            self._neighbours.learn(now, self.peer, packed)
        elif kind is Kind.HOLE_PUNCH:
            self._neighbours.on_hole_punch(now, self.peer, typed(arguments[0], bytes))
        elif kind is Kind.MORE and self._may_ask(now):
            self._neighbours.tell(self.peer)
        elif kind is Kind.INTRODUCE and self._may_ask(now):
            self._neighbours.introduce(self.peer, typed(arguments[0], bytes))
        elif kind is None and (parts := unpack(message, list))[0] == _VERSION:
            self._on_version(now, self, typed(items(parts, 2)[1], bytes))

    def _may_ask(self, now: float) -> bool:
        self._asked_at = max(self._asked_at, now - _REQUESTS * _REQUEST_GAP)
        if self._asked_at >= now:
            return False
        self._asked_at += _REQUEST_GAP
        return True

    def on_closed(self, now: float) -> None:
        self._on_closed(now, self)
