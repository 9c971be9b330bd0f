"""One peer in one share: checks each message that it sends, and passes it to the part that it concerns."""

from typing import TYPE_CHECKING, Any

from p2pfountain.swarm import messages
from p2pfountain.swarm.supply import Supply
from p2pfountain.swarm.upload import Upload
from p2pfountain.wire.fields import items, natural, typed, unpack, unpack_bits
from p2pfountain.wire.session import Cargo, Session

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share


def _segment(value: object) -> int:
    return natural(value, messages.MAX_SEGMENTS)


class Peer:
    def __init__(self, share: "Share", session: Session) -> None:
        self._share, self.session = share, session
        self.identity = session.terms.identity
        self.supply = Supply(session)
        self.upload = Upload(share, session)

    @property
    def whole(self) -> bool:
        return self.supply.have == -1

    def on_blocks(
        self, now: float, relayed: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        if self._share.download:
            self._share.download.on_blocks(now, self.supply, segment, stream, position, blocks)

    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        return self.upload.fill(now, train, room)

    def on_closed(self, now: float) -> None:
        self.upload.cancel_all()
        self._share.on_peer_gone(now, self)

    def on_message(self, now: float, message: bytes) -> None:
        parts = unpack(message, list)
        if handler := _HANDLERS.get(typed(items(parts, 1)[0], str)):
            method, count = handler
            method(self, now, *items(parts, count + 1)[1:])

    def on_head(self, now: float, encoded: object) -> None:
        self._share.learn_head(now, typed(encoded, bytes))

    def on_have(self, now: float, first: object, bitmap: object) -> None:
        self._gain(now, unpack_bits(bitmap) << _segment(first))

    def on_whole(self, now: float) -> None:
        self._gain(now, -1)

    def _gain(self, now: float, segments: int) -> None:
        self.supply.have |= segments
        self.upload.cancel_all(segments)
        if self._share.download:
            self._share.download.on_offer(now, self.supply)
        elif self.whole and self._share.whole:
            self.session.close("both whole")

    def on_lack(self, now: float, segment: object) -> None:
        bit = 1 << _segment(segment)
        self.supply.have &= ~bit
        if self._share.download:
            self._share.download.on_gone(now, self.supply, bit)

    def on_credit(self, now: float, segment: object, count: object) -> None:
        self.upload.on_credit(_segment(segment), natural(count))

    def on_cancel(self, now: float, segment: object) -> None:
        self.upload.cancel(_segment(segment))

    def on_decline(self, now: float, segment: object, count: object) -> None:
        if self._share.download:
            self._share.download.on_decline(now, self.supply, _segment(segment), natural(count))


# Each kind of message, with its method and how many arguments this version reads.
_HANDLERS: dict[str, tuple[Any, int]] = {
    "head": (Peer.on_head, 1),
    "have": (Peer.on_have, 2),
    "whole": (Peer.on_whole, 0),
    "lack": (Peer.on_lack, 1),
    "credit": (Peer.on_credit, 2),
    "cancel": (Peer.on_cancel, 1),
    "decline": (Peer.on_decline, 2),
}
