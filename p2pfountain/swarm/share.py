"""One share on one host: its segments, which of them are here, and the peers that know it too.

Segments are numbered on the wire with the manifest's own pieces first, if it has any, then the content.
"""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from p2pfountain.codes import OnlineCode
from p2pfountain.errors import FountainError, InputError
from p2pfountain.formats.head import Head, id_of
from p2pfountain.formats.manifest import Manifest, Segment
from p2pfountain.runtime.jobs import Readable, Writable
from p2pfountain.swarm import messages
from p2pfountain.swarm.damage import Damage
from p2pfountain.swarm.download import Download
from p2pfountain.swarm.neighbours import Neighbours
from p2pfountain.swarm.peer import Passer, Peer
from p2pfountain.swarm.ration import Ration
from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.handshake.hello import Greeting, ShareKeys
from p2pfountain.wire.session import KEEPALIVE, Address, Session

if TYPE_CHECKING:
    from p2pfountain.swarm.host import Host

LINGER = 5.0  # the longest that a finished fetch stays for its neighbours
_NEEDED = 1.0


class Share:
    def __init__(self, host: "Host", share_id: bytes, store: Readable) -> None:
        self.host, self.id, self._store = host, share_id, store
        self.keys = ShareKeys.of(share_id)
        self.head: Head | None = None
        self.encoded_manifest: bytes | bytearray = b""
        self.segments: list[Segment] = []
        self.first_content = 0
        self.have = 0
        self.whole = False
        self.peers: dict[bytes, Peer] = {}
        self.neighbours = Neighbours(self)
        self.ration = Ration(self)
        self.blocks_sent = 0
        self.download: Download | None = None
        self._run = host.random.getrandbits(32)  # tells a peer that restarted from one that called twice
        self.damage = Damage(self)
        self._whole_at = -math.inf

    def seed(self, head: Head, encoded_manifest: bytes, manifest: Manifest) -> None:
        self.head, self.encoded_manifest = head, encoded_manifest
        self.segments, self.first_content = [*head.segments, *manifest.segments], len(head.segments)
        self.have, self.whole = (1 << len(self.segments)) - 1, True
        self.ration.reset()

    def fetch(self, target: Writable, on_end: Callable[[], None]) -> Download:
        self.download = Download(self, target, on_end)
        return self.download

    def learn_head(self, now: float, encoded: bytes) -> None:
        if self.head or not self.download:
            return
        if id_of(encoded) != self.id:
            raise ProtocolError("a head that is not this share's")
        try:
            self.head = head = Head.decode(encoded, self.id)
        except InputError as error:
            self.download.fail(now, error)
            return
        self.segments, self.first_content = list(head.segments), len(head.segments)
        self.encoded_manifest = head.inline or bytearray(sum(piece.length for piece in head.segments))
        for peer in self.peers.values():
            self._tell_head(peer)
        self.download.on_head(now, head)

    def manifest_piece(self, index: int) -> memoryview:
        start = sum(piece.length for piece in self.segments[:index])
        return memoryview(self.encoded_manifest)[start : start + self.segments[index].length]

    def code(self, segment: int) -> OnlineCode:
        return self.host.coder.code(self.segments[segment])

    def read(self, segment: int, out: memoryview) -> None:
        if segment < self.first_content:
            out[: self.segments[segment].length] = self.manifest_piece(segment)
        else:
            self._store.read(segment - self.first_content, out)

    def broadcast(self, *told: bytes) -> None:
        for peer in self.peers.values():
            for message in told:
                peer.session.send(message)

    def gain(self, segments: int) -> None:
        self.have |= segments
        self.broadcast(*messages.have(segments))
        for peer in self.peers.values():
            peer.supply.forget(segments)
            peer.herald.forget(segments)

    def retract(self, segment: int) -> None:
        """Take back what neighbours were told of an unfinished segment."""
        for peer in self.peers.values():
            if peer.herald.forget(1 << segment):
                peer.upload.cancel(1 << segment)
                peer.session.send(messages.drop(segment))

    def is_needed(self, now: float) -> bool:
        """Whether an unfinished neighbour is taking blocks from us, or may be about to."""
        return any(
            not peer.whole and peer.session.answering and now < max(peer.useful_at, self._whole_at) + _NEEDED
            for peer in self.peers.values()
        )

    def on_fetched(self, now: float) -> None:
        self.download, self.whole = None, self.have.bit_count() == len(self.segments)
        self._whole_at = now
        for peer in self.peers.values():
            if self.whole and peer.whole:
                peer.session.close("both whole")
            elif self.whole:
                peer.session.send(messages.whole())

    def on_unreadable(self, now: float, segment: int, error: FountainError) -> None:
        if self.download:
            self.download.fail(now, error)
            return
        if self.host.shares.get(self.id) is self:
            self.damage.add(now, segment, error)
        self.have &= ~(1 << segment)
        self.whole = False
        self.broadcast(messages.lack(segment))
        for peer in self.peers.values():
            peer.upload.cancel(1 << segment)

    def on_readable(self, segment: int) -> None:
        self.gain(1 << segment)
        self.whole = self.have.bit_count() == len(self.segments)

    def greeting(self, theirs: Greeting | None) -> Greeting:
        greeting: Greeting = {"run": self._run, "whole": self.whole, "headless": self.head is None}
        if self.ration.awaits_newcomer:
            greeting["rationed"] = True
        if self.download and self.download.is_selective:
            greeting["selective"] = True
        if self.neighbours.alone:
            greeting["alone"] = True
        if self.head and theirs and theirs.get("headless") is True:
            greeting["head"] = self.head.encoded
        return greeting

    def admits(self, identity: bytes) -> bool:
        return identity != self.host.identity and self.neighbours.admits(identity)

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        session.listener = Passer()
        self.neighbours.on_session(now, session, called)
        if self.neighbours.is_banned(session):
            session.close("banned")
            return
        if not called and not self.neighbours.has_room_for(session):
            self.neighbours.refer(session)
            return
        peer = session.listener = self.host.peer_type(now, self, session)
        if old := self.peers.get(peer.identity):
            if _outlasts(now, old.session, session):
                session.close("duplicate")
                return
            old.session.close("duplicate")
        self.peers[peer.identity] = peer
        greeting = session.terms.greeting
        self._tell_head(peer)
        # Our greeting may be out of date by now, so say it all again.
        for message in [messages.whole()] if self.whole else messages.have(self.have):
            session.send(message)
        self.neighbours.tell(session)
        if greeting.get("selective") is True or not self.ration.on_peer(now, peer.upload):
            session.send(messages.ration(False))
        try:
            if greeting.get("rationed") is True:
                peer.on_ration(now, True)
            if "head" in greeting:
                peer.on_head(now, greeting["head"])
            if greeting.get("whole") is True:
                peer.on_whole(now)
        except ProtocolError as error:
            session.close(f"protocol error: {error}")

    def _tell_head(self, peer: Peer) -> None:
        if self.head and peer.session.terms.greeting.get("headless") is True:
            peer.session.send(messages.head(self.head.encoded))

    def on_no_answer(self, now: float, address: Address) -> None:
        self.neighbours.on_no_answer(now, address)

    def on_peer_gone(self, now: float, peer: Peer) -> None:
        if self.download:
            self.download.on_gone(now, peer.supply)
        if self.peers.get(peer.identity) is peer:
            del self.peers[peer.identity]
            self.neighbours.on_peer_gone(now, peer)
        self.ration.on_gone(peer.upload, peer.supply.have)

    def add_sources(self, addresses: Iterable[Address]) -> None:
        self.neighbours.name(addresses)
        if self.download:
            self.download.tick_at = 0.0

    def drop_sources(self, addresses: Iterable[Address]) -> None:
        self.neighbours.unname(addresses)

    def poll(self, now: float) -> None:
        if self.download and now >= self.download.tick_at:
            self.neighbours.poll(now)
            self.download.tick(now)
            if self.neighbours.all_lied:
                self.download.fail(now, self.neighbours.complaint())
        self.ration.poll(now)
        self.damage.poll(now)

    def deadline(self) -> float:
        return self.download.tick_at if self.download else min(self.ration.tick_at, self.damage.retry_at)

    def close(self) -> None:
        if self.download:
            self.download.abandon()
        self.download = None
        self.ration.tick_at = self.damage.retry_at = math.inf
        for peer in self.peers.values():
            peer.session.close("leaving")


def _outlasts(now: float, old: Session, new: Session) -> bool:
    """Which of two sessions with one peer to keep. Both ends must come to the same answer."""
    if old.closed or old.terms.greeting.get("run") != new.terms.greeting.get("run"):
        return False
    if now > old.heard_at + KEEPALIVE + 2:
        return False
    return old.index ^ old.terms.their_index < new.index ^ new.terms.their_index
