"""Serving one peer: its credit, the blocks that it has named, and the trains that carry both.

Credit counts blocks delivered, not blocks sent. A lost block is replaced by a fresh one, and on a
path with known loss the replacements leave before the losses are reported.
"""

import math
from typing import TYPE_CHECKING

from p2pfountain.kernels.packets import BLOCK_OFFSET, MINTED, PACKET_SIZE, STREAM_BITS
from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.plain import PLAIN
from p2pfountain.swarm.relay import Relay, copy_rows
from p2pfountain.wire.session import Cargo, Session

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_READ_AHEAD = 2  # segments loaded while the one before them is being sent


class _Order:
    """The credit for one segment."""

    __slots__ = ("credit", "in_flight", "position", "segment", "stream", "upload")

    def __init__(self, upload: "Upload", segment: int) -> None:
        self.upload, self.segment = upload, segment
        self.credit = self.in_flight = self.stream = 0
        self.position = messages.MAX_POSITION

    def settle(self, position: int, delivered: int, lost: int) -> None:
        self.credit -= delivered.bit_count()
        self.in_flight -= (delivered | lost).bit_count()
        self.upload.on_settled(self)

    def due(self, loss: float, spare: bool) -> int:
        """Blocks to send now. With `spare`, enough that the credit is all but sure to be met."""
        if self.credit <= 0:
            return 0
        doubt = 2 * math.sqrt(self.in_flight * loss * (1 - loss)) if spare else 0
        return math.floor((self.credit + doubt) / (1 - loss) + 0.5) - self.in_flight


class Upload:
    def __init__(self, share: "Share", session: Session) -> None:
        self._share, self.session = share, session
        self._orders: dict[int, _Order] = {}
        self._relays: dict[tuple[int, int], Relay] = {}
        # Further credit goes on in the same stream, because each stream must be announced to neighbours.
        self._paid: dict[int, _Order] = {}
        self.sent_at = -math.inf

    @property
    def credit(self) -> int:
        return sum(order.credit for order in self._orders.values())

    def wake(self) -> None:
        self.session.offer_blocks()

    def on_credit(self, now: float, segment: int, count: int) -> None:
        order, granted = self._orders.get(segment), 0
        if order or (self._share.have >> segment & 1 and len(self._orders) < messages.MAX_ORDERS):
            granted = min(count, messages.MAX_CREDIT - max(order.credit if order else 0, 0))
            granted = self._share.ration.grant(now, self, segment, granted)
        if granted < count:
            self.session.send(messages.decline(segment, count - granted))
        if granted:
            if order is None:
                order = self._orders[segment] = _Order(self, segment)
                if paid := self._paid.pop(segment, None):
                    order.stream, order.position = paid.stream, paid.position
            order.credit += granted
            self.wake()

    def on_relay(self, segment: int, stream: int, positions: int) -> None:
        if stream == PLAIN:
            share = self._share
            positions &= bits.span(0, share.code(segment).message_blocks) if share.have >> segment & 1 else 0
        relay = self._relays.get((segment, stream))
        if relay is None and len(self._relays) < messages.MAX_OFFERS:
            relay = self._relays[segment, stream] = Relay(self, segment, stream)
        if relay:
            relay.wanted |= positions
            self.wake()

    def end_relay(self, relay: Relay) -> None:
        if self._relays.get((relay.segment, relay.stream)) is relay:
            del self._relays[relay.segment, relay.stream]
            self._share.host.library.release(self._share, relay.segment, relay, relay.stream == PLAIN)

    def cancel(self, segments: int = -1) -> None:
        for relay in [relay for relay in self._relays.values() if segments >> relay.segment & 1]:
            self.end_relay(relay)
        for order in [order for order in self._orders.values() if segments >> order.segment & 1]:
            self._share.ration.refund(self, order.segment, order.credit - order.in_flight)
            self._end(order)

    def _end(self, order: _Order) -> None:
        self._paid[order.segment] = self._orders.pop(order.segment)
        if len(self._paid) > messages.MAX_ORDERS // 4:
            del self._paid[next(iter(self._paid))]
        self._share.host.library.release(self._share, order.segment, self)

    def on_settled(self, order: _Order) -> None:
        if order.credit > order.in_flight:
            self.wake()
        elif not order.in_flight and self._orders.get(order.segment) is order:
            self._end(order)

    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        loss = self.session.flight.controller.random_loss
        cargo: list[Cargo] = []
        row = self._fill_relays(now, train, room, cargo) if self._relays else 0
        row = self._fill(now, train, row, room, loss, False, cargo)
        if row < room and loss:
            # The path would stand idle, so spare blocks are cheaper than another round trip.
            row = self._fill(now, train, row, room, loss, True, cargo)
        if row:
            self.sent_at = now
            self._share.blocks_sent += row
        return cargo

    def _fill_relays(self, now: float, train: memoryview, room: int, cargo: list[Cargo]) -> int:
        share, row, ahead = self._share, 0, 0
        for relay in [relay for relay in self._relays.values() if relay.wanted]:
            if share.have >> relay.segment & 1:
                # Verified since it was announced. The names still say what the blocks are.
                encoder = share.host.library.borrow(now, share, relay.segment, relay, relay.stream == PLAIN)
                ahead += encoder is None or row == room
                while encoder and relay.wanted and row < room:
                    cargo.append(part := relay.take(room - row))
                    place = train[row * PACKET_SIZE + BLOCK_OFFSET :]
                    encoder.write(part.stream, part.position, part.blocks, place, PACKET_SIZE)
                    row += part.blocks
            else:
                rows = share.download.rows_of(relay.segment) if share.download else None
                relay.wanted &= rows.held.get(relay.stream, 0) if rows else 0
                if not relay.wanted:
                    self.end_relay(relay)
                while rows and relay.wanted and row < room:
                    cargo.append(part := relay.take(room - row))
                    copy_rows(rows, part, train[row * PACKET_SIZE :])
                    row += part.blocks
                ahead += row == room
            if ahead >= _READ_AHEAD:
                break
        return row

    def _fill(
        self, now: float, train: memoryview, row: int, room: int, loss: float, spare: bool, cargo: list[Cargo]
    ) -> int:
        ahead = 0
        for order in self._orders.values():
            due = order.due(loss, spare)
            if due <= 0:
                continue
            encoder = self._share.host.library.borrow(now, self._share, order.segment, self)
            if encoder is None or row == room:
                ahead += 1
                if ahead >= _READ_AHEAD:
                    break
                continue
            count = min(due, room - row)
            if order.position + count > messages.MAX_POSITION:
                order.stream, order.position = self._share.host.random.getrandbits(STREAM_BITS) or 1, 0
            encoder.write(
                order.stream, order.position, count, train[row * PACKET_SIZE + BLOCK_OFFSET :], PACKET_SIZE
            )
            cargo.append(Cargo(MINTED, order.segment, order.stream, order.position, count, order))
            order.position += count
            order.in_flight += count
            row += count
        return row
