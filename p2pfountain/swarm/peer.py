"""One peer in one share: checks each message that it sends, and passes it to the part that it concerns."""

import math
from typing import TYPE_CHECKING

from p2pfountain.kernels.packets import STREAM_BITS
from p2pfountain.swarm import messages
from p2pfountain.swarm.audit import Auditor
from p2pfountain.swarm.relay import Herald
from p2pfountain.swarm.rows import Origin
from p2pfountain.swarm.supply import Supply
from p2pfountain.swarm.upload import Upload
from p2pfountain.wire.fields import ProtocolError, items, natural, typed, unpack, unpack_bits
from p2pfountain.wire.session import Address, Cargo, Session

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_TELLING_GAP = 0.5  # seconds between lists of addresses
_INTRODUCTIONS = 24  # at once


def _names(stream: object, first: object, bitmap: object) -> tuple[int, int]:
    """A stream, and a set of its positions."""
    positions = unpack_bits(bitmap) << natural(first, messages.MAX_POSITION)
    if positions.bit_length() > messages.MAX_POSITION:
        raise ProtocolError("a position beyond the end of its stream")
    return natural(stream, 1 << STREAM_BITS), positions


class Peer:
    def __init__(self, now: float, share: "Share", session: Session) -> None:
        self._share, self.session = share, session
        self.identity = session.terms.identity
        self.supply = Supply(session)
        self.upload = Upload(share, session)
        self.herald = Herald(self.supply)
        self._auditor: Auditor | None = None
        self._origins = Origin(self.supply, False), Origin(self.supply, True)
        self._met_at, self._told_at = now, -math.inf
        self._introduced_at = -math.inf

    @property
    def address(self) -> Address:
        return self.session.route.address

    @property
    def whole(self) -> bool:
        return self.supply.have == -1

    @property
    def useful_at(self) -> float:
        return max(self._met_at, self.supply.sent_at, self.upload.sent_at)

    def on_blocks(
        self, now: float, relayed: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        if self._share.download:
            self._share.download.on_blocks(now, self._origins[relayed], segment, stream, position, blocks)

    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        return self.upload.fill(now, train, room)

    def on_closed(self, now: float) -> None:
        self.upload.cancel()
        self._share.on_peer_gone(now, self)

    def on_message(self, now: float, message: bytes) -> None:
        parts = unpack(message, list)
        if handler := _HANDLERS.get(typed(items(parts, 1)[0], str)):
            method, count = handler
            getattr(self, method)(now, *items(parts, count + 1)[1:])

    def _segment(self, value: object) -> int:
        """Sets of segments are bitmaps, so a number far beyond the share's would cost memory and time."""
        download = self._share.download
        unknown = download and not download.manifest
        return natural(value, messages.MAX_SEGMENTS if unknown else len(self._share.segments))

    def _on_offer(self, now: float) -> None:
        if self._share.download:
            self._share.download.schedule.top_up(now, self.supply)

    def on_head(self, now: float, encoded: object) -> None:
        self._share.learn_head(now, typed(encoded, bytes))

    def on_have(self, now: float, first: object, bitmap: object) -> None:
        segments = unpack_bits(bitmap) << self._segment(first)
        self._segment(max(segments.bit_length() - 1, 0))
        self._gain(now, segments)
        self._share.ration.on_have(self.upload, segments)

    def on_whole(self, now: float) -> None:
        self._gain(now, -1)
        if self._share.whole:
            self.session.close("both whole")

    def _gain(self, now: float, segments: int) -> None:
        self.supply.have |= segments
        self.supply.forget(segments)
        self.upload.cancel(segments)
        self._on_offer(now)

    def on_lack(self, now: float, segment: object) -> None:
        bit = 1 << self._segment(segment)
        self.supply.have &= ~bit
        if self._share.download:
            self._share.download.on_gone(now, self.supply, bit)

    def on_credit(self, now: float, segment: object, count: object) -> None:
        self.upload.on_credit(now, self._segment(segment), natural(count))

    def on_cancel(self, now: float, segment: object) -> None:
        self.upload.cancel(1 << self._segment(segment))

    def on_decline(self, now: float, segment: object, count: object) -> None:
        if self._share.download:
            self._share.download.on_decline(now, self.supply, self._segment(segment), natural(count))

    def on_hold(self, now: float, entries: object) -> None:
        download, done = self._share.download, self._share.have | self.supply.have
        if download:
            for entry in typed(entries, list):
                segment, *names = items(entry, 4)
                stream, positions = _names(*names)
                if not done >> self._segment(segment) & 1 and self.supply.offer(segment, stream, positions):
                    download.schedule.note_offer(segment, stream, positions)
            self._on_offer(now)

    def on_relay(self, now: float, segment: object, *names: object) -> None:
        self.upload.on_relay(self._segment(segment), *_names(*names))

    def on_drop(self, now: float, segment: object) -> None:
        index = self._segment(segment)
        self.supply.forget(1 << index)
        self.herald.look_again(index)
        if self._share.download:
            self._share.download.on_drop(self.supply, index)

    def on_ration(self, now: float, in_force: object) -> None:
        self.supply.allowed = {} if typed(in_force, bool) else None
        self._on_offer(now)

    def on_allow(self, now: float, segment: object, count: object) -> None:
        self.supply.allow(self._segment(segment), natural(count))
        self._on_offer(now)

    def on_audit(self, now: float, segment: object, tag: object, *names: object) -> None:
        self._auditor = self._auditor or Auditor(self._share, self.session)
        self._auditor.ask(self._segment(segment), natural(tag), *_names(*names))

    def on_finding(self, now: float, segment: object, tag: object, answer: object) -> None:
        if self._share.download:
            answer = typed(answer, bytes)[: messages.FINGERPRINT_SIZE]
            self._share.download.on_finding(now, self.supply, self._segment(segment), natural(tag), answer)

    def on_peers(self, now: float, addresses: object) -> None:
        packed = [typed(address, bytes) for address in typed(addresses, list)[: messages.MAX_ADDRESSES]]
        self._share.neighbours.learn(now, self, packed)

    def on_introduce(self, now: float, address: object) -> None:
        # Each one costs a neighbour a message and a few hellos, so they come out of a small allowance.
        self._introduced_at = max(self._introduced_at, now - _INTRODUCTIONS * _TELLING_GAP)
        if self._introduced_at < now:
            self._introduced_at += _TELLING_GAP
            self._share.neighbours.introduce(self, typed(address, bytes))

    def on_knock(self, now: float, address: object) -> None:
        self._share.neighbours.on_knock(now, self, typed(address, bytes))

    def on_more(self, now: float) -> None:
        if now >= self._told_at + _TELLING_GAP:
            self._told_at = now
            self._share.neighbours.tell(self.session)


# Each kind of message, with how many arguments this version reads.
_ARGUMENTS = {
    "head": 1, "have": 2, "whole": 0, "lack": 1, "credit": 2, "cancel": 1, "decline": 2, "hold": 1,
    "relay": 4, "drop": 1, "ration": 1, "allow": 2, "audit": 5, "finding": 3, "peers": 1, "more": 0,
    "introduce": 1, "knock": 1,
}  # fmt: skip
_HANDLERS = {kind: (f"on_{kind}", count) for kind, count in _ARGUMENTS.items()}


class Passer:
    """A caller that there is no room for. It is given addresses, and whatever it says is ignored."""

    def on_message(self, now: float, message: bytes) -> None: ...
    def on_blocks(
        self, now: float, relayed: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None: ...
    def on_closed(self, now: float) -> None: ...
    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        return []
