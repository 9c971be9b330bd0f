"""One peer's session in one share: checks each message, and passes it to the part that it concerns."""

import math
from collections.abc import Callable

from p2pfountain.swarm import messages
from p2pfountain.swarm.catalogue import FIRST_PAYLOAD
from p2pfountain.swarm.download.announcer import Announcer
from p2pfountain.swarm.download.partial import Partial
from p2pfountain.swarm.download.peer_source import PeerSource
from p2pfountain.swarm.fetch import Fetch
from p2pfountain.swarm.integrity.audit import Auditor
from p2pfountain.swarm.messages import Kind, read_names
from p2pfountain.swarm.payload_connection import HANDLERS, PayloadConnection
from p2pfountain.swarm.peers.neighbours import Neighbours
from p2pfountain.swarm.peers.peer import ALL, Peer
from p2pfountain.swarm.upload.payloads.packer import Packer
from p2pfountain.swarm.upload.upload import Upload, Uploader
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import items, natural, typed, unpack_bits
from p2pfountain.wire.listener import BlockRun, Listener

_TELLING_GAP = 0.5  # seconds between lists of addresses, and between introductions
_INTRODUCTIONS = 24  # that may come at once


class Connection(Listener):
    """Joins a peer to the share's uploads, neighbours and fetch. `fetch` is None when there is none."""

    def __init__(
        self,
        peer: Peer,
        uploader: Uploader,
        packer: Packer,
        neighbours: Neighbours,
        fetch: Fetch | None,
        on_closed: Callable[[float, "Connection"], None],
    ) -> None:
        self.peer, self.session, self.fetch, self._on_closed = peer, peer.session, fetch, on_closed
        self._inventory, self._neighbours = uploader.loader.inventory, neighbours
        self._super_seeding = uploader.super_seeding
        self.source = PeerSource(peer, self._inventory, neighbours.ban)
        self.upload = Upload(uploader, peer)
        self.announcer = Announcer(peer.session, self.source, self._inventory.payloads)
        self._auditor = Auditor(uploader.cache, uploader.loader, peer.session)
        self._payloads = PayloadConnection(peer, self.source, packer, self._segment)
        self._told_at = self._introduced_at = -math.inf

    def start(self, now: float) -> None:
        """Act on the peer's greeting."""
        greeting = self.peer.greeting
        if self.fetch:
            self.fetch.add_source(self.source)
        if greeting.super_seeding:
            self._on_super_seeding(now, True)
        if greeting.head is not None:
            self._on_head(now, greeting.head)
        if greeting.whole:
            self._on_whole(now)

    def on_blocks(
        self, now: float, forwarded: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        if self.fetch:
            self.fetch.on_blocks(now, self.source, forwarded, segment, stream, position, blocks)

    def awaited(self) -> int:
        return self.source.awaited if self.fetch else 0

    def fill(self, now: float, room: int) -> list[BlockRun]:
        return self.upload.fill(now, room)

    def on_sent(self, now: float, count: int) -> None:
        self.upload.on_sent(now, count)

    def on_closed(self, now: float) -> None:
        self.upload.cancel()
        self._payloads.close()
        if self.fetch:
            self.fetch.remove_source(self.source)
        self._on_closed(now, self)

    def on_message(self, now: float, message: bytes) -> None:
        kind, arguments = messages.read(message)
        if self.fetch:
            self.fetch.message_bytes += len(message)
        if kind in HANDLERS:
            HANDLERS[kind](self._payloads, now, self.fetch, *arguments)
        elif kind:
            _HANDLERS[kind](self, now, *arguments)

    def _segment(self, value: object) -> int:
        """Sets of segments are bitmaps, so a number far beyond the share's would cost memory and time."""
        return natural(value, self._inventory.count if self._inventory.manifest else FIRST_PAYLOAD)

    def _number(self, value: object) -> int:
        """That of a segment or of a payload."""
        is_payload = self.source.sends_payloads and natural(value, messages.MAX_SEGMENTS) >= FIRST_PAYLOAD
        return natural(value) if is_payload else self._segment(value)

    def _our_number(self, value: object) -> int | None:
        """The same, in a request. None, and the peer is told so, if it is of a payload that is not listed."""
        number = self._number(value)
        if number < FIRST_PAYLOAD or self._inventory.payloads.get(number):
            return number
        self.session.send(messages.lack(number))
        return None

    def _partial(self, number: int) -> Partial | None:
        """The open segment that one of the peer's numbers stands for."""
        meaning = self.source.meaning_of(number)
        return self.fetch.table.in_form(*meaning) if self.fetch and meaning else None

    def _consider(self) -> None:
        if self.fetch:
            self.fetch.scheduler.consider(self.source)

    def _on_head(self, now: float, encoded: object) -> None:
        if self.fetch:
            self.fetch.on_head(now, typed(encoded, bytes))

    def _on_have(self, now: float, first: object, bitmap: object) -> None:
        segments = unpack_bits(bitmap) << self._segment(first)
        self._segment(max(segments.bit_length() - 1, 0))
        self._gain(segments)
        self._super_seeding.on_have(self.peer, segments)

    def _on_whole(self, now: float) -> None:
        self._gain(ALL)
        if self._inventory.whole:
            self.session.close(CloseReason.BOTH_WHOLE)

    def _gain(self, segments: int) -> None:
        self.peer.have |= segments
        self.source.drop_offers(segments)
        self.upload.cancel(segments)
        self._consider()

    def _on_lack(self, now: float, segment: object) -> None:
        number = self._number(segment)
        partial = self._partial(number)
        if number < FIRST_PAYLOAD:
            self.peer.have &= ~(1 << number)
            partial = self.fetch.table.get(number) if self.fetch else None
        elif meaning := self.source.meaning_of(number):
            del self.source.payloads[meaning[0]]
        if self.fetch:
            self.fetch.scheduler.on_lack(now, self.source, partial)

    def _on_credit(self, now: float, segment: object, count: object) -> None:
        if (number := self._our_number(segment)) is not None:
            self.upload.on_credit(now, number, natural(count))

    def _on_cancel(self, now: float, segment: object) -> None:
        self.upload.cancel_one(self._number(segment))

    def _on_decline(self, now: float, segment: object, count: object) -> None:
        if self.fetch:
            self.fetch.scheduler.on_decline(
                now, self.source, self._partial(self._number(segment)), natural(count)
            )

    def _on_hold(self, now: float, entries: object) -> None:
        if self.fetch:
            done = self._inventory.have | self.peer.have
            for entry in typed(entries, list):
                segment, *names = items(entry, 4)
                meaning, offer = self.source.meaning_of(self._number(segment)), read_names(*names)
                if meaning and not done >> meaning[0] & 1 and self.source.add_offer(*meaning, *offer):
                    self.fetch.scheduler.picker.note_offer(meaning[0], *offer)
            self._consider()

    def _on_request(self, now: float, segment: object, *names: object) -> None:
        if (number := self._our_number(segment)) is not None:
            self.upload.on_request(now, number, *read_names(*names))

    def _on_drop(self, now: float, segment: object) -> None:
        index = self._segment(segment)
        self.source.on_drop(index)
        self.announcer.look_again(index)
        if self.fetch:
            self.fetch.scheduler.on_drop(now, self.source, self.fetch.table.get(index))

    def _on_super_seeding(self, now: float, in_force: object) -> None:
        self.source.set_super_seeding(typed(in_force, bool))
        self._consider()

    def _on_allow(self, now: float, segment: object, count: object) -> None:
        self.source.allow(self._segment(segment), natural(count))
        self._consider()

    def _on_audit(self, now: float, segment: object, tag: object, *names: object) -> None:
        self._auditor.on_audit(self._number(segment), natural(tag), *read_names(*names))

    def _on_audit_reply(self, now: float, segment: object, tag: object, answer: object) -> None:
        if self.fetch:
            answer = typed(answer, bytes)[: messages.FINGERPRINT_SIZE]
            self.fetch.on_audit_reply(
                now, self.source, self._partial(self._number(segment)), natural(tag), answer
            )

    def _on_peers(self, now: float, addresses: object) -> None:
        packed = [typed(address, bytes) for address in typed(addresses, list)[: messages.MAX_ADDRESSES]]
        self._neighbours.learn(now, self.peer, packed)

    def _on_more(self, now: float) -> None:
        if now >= self._told_at + _TELLING_GAP:
            self._told_at = now
            self._neighbours.tell(self.peer)

    def _on_introduce(self, now: float, address: object) -> None:
        # Each one costs a neighbour a message and a few hellos, so they come out of a small allowance.
        self._introduced_at = max(self._introduced_at, now - _INTRODUCTIONS * _TELLING_GAP)
        if self._introduced_at < now:
            self._introduced_at += _TELLING_GAP
            self._neighbours.introduce(self.peer, typed(address, bytes))

    def _on_hole_punch(self, now: float, address: object) -> None:
        self._neighbours.on_hole_punch(now, self.peer, typed(address, bytes))


_HANDLERS: dict[Kind, Callable[..., None]] = {
    kind: getattr(Connection, f"_on_{kind.name.lower()}") for kind in Kind if kind not in HANDLERS
}
