"""Serving one peer: its credit, and the blocks that pay it off.

Credit counts blocks delivered, not blocks sent. A lost block is replaced by a fresh one, and on a
path with known loss the replacements leave before the losses are reported.
"""

import math
from typing import TYPE_CHECKING

from p2pfountain.kernels.packets import BLOCK_OFFSET, MINTED, PACKET_SIZE, STREAM_BITS
from p2pfountain.swarm import messages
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
        self._share, self._session = share, session
        self._orders: dict[int, _Order] = {}

    def wake(self) -> None:
        self._session.offer_blocks()

    def on_credit(self, segment: int, count: int) -> None:
        order = self._orders.get(segment)
        if order is None and self._share.have >> segment & 1 and len(self._orders) < messages.MAX_ORDERS:
            order = self._orders[segment] = _Order(self, segment)
        granted = max(0, min(count, messages.MAX_CREDIT - order.credit)) if order else 0
        if granted < count:
            self._session.send(messages.decline(segment, count - granted))
        if order:
            order.credit += granted
            self.wake()

    def cancel(self, segment: int) -> None:
        if self._orders.pop(segment, None):
            self._share.host.library.release(self._share, segment, self)

    def cancel_all(self, segments: int = -1) -> None:
        for segment in [segment for segment in self._orders if segments >> segment & 1]:
            self.cancel(segment)

    def on_settled(self, order: _Order) -> None:
        if order.credit > order.in_flight:
            self.wake()
        elif not order.in_flight and self._orders.get(order.segment) is order:
            self.cancel(order.segment)

    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        loss = self._session.flight.controller.random_loss
        cargo: list[Cargo] = []
        row = self._fill(now, train, 0, room, loss, False, cargo)
        if row < room and loss:
            # The path would stand idle, so spare blocks are cheaper than another round trip.
            self._fill(now, train, row, room, loss, True, cargo)
        return cargo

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
                order.stream, order.position = self._share.host.random.getrandbits(STREAM_BITS), 0
            encoder.write(
                order.stream, order.position, count, train[row * PACKET_SIZE + BLOCK_OFFSET :], PACKET_SIZE
            )
            cargo.append(Cargo(MINTED, order.segment, order.stream, order.position, count, order))
            order.position += count
            order.in_flight += count
            row += count
        return row
