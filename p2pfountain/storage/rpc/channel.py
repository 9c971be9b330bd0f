"""Parcels over a session: a short head, and a body of any size that arrives whole.

docs/storage-formats.md has the messages. A short body rides in the message. A long one is offered, and
travels in data packets once the other end has made room for it. Stored blocks are fixed, so here a lost
packet is sent again.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.packets import BLOCK_OFFSET, MINTED, PACKET_SIZE, POSITION_BITS, SEGMENT_BITS, spread
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.storage.rpc.transfer_limit import Turns
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack
from p2pfountain.wire.reliable import MAX_MESSAGE
from p2pfountain.wire.session import Cargo, Session

NUMBERS = 1 << SEGMENT_BITS  # a parcel's number is the segment in its packets' names
MAX_BODY = 512 << 20  # the largest deposit, with its padding and its factors
MOST_OFFERS = 256
_STREAM = 1 << POSITION_BITS
_ROOM = 32 << 20  # for bodies on their way in; a larger one comes alone


class _Outgoing:
    def __init__(self, courier: "Courier", number: int, body: Buffer, on_sent: Callable[[], None]) -> None:
        self.courier, self.number, self.body, self.on_sent = courier, number, memoryview(body), on_sent
        self.left = -(-len(body) // BLOCK_SIZE)
        self.taken = False

    def write(self, start: int, count: int, out: memoryview) -> None:
        part = self.body[start * BLOCK_SIZE : (start + count) * BLOCK_SIZE]
        whole = len(part) // BLOCK_SIZE
        spread(part[: whole * BLOCK_SIZE], BLOCK_SIZE, out, PACKET_SIZE)
        if whole < count:
            out[whole * PACKET_SIZE :][:BLOCK_SIZE] = bytes(part[whole * BLOCK_SIZE :]).ljust(
                BLOCK_SIZE, b"\0"
            )


class _Leg:
    """The packets of one parcel that share a stream."""

    __slots__ = ("_first", "_parcel")

    def __init__(self, parcel: _Outgoing, first: int) -> None:
        self._parcel, self._first = parcel, first

    def settle(self, position: int, delivered: int, lost: int) -> None:
        self._parcel.courier.settle(self._parcel, self._first + position, delivered.bit_count(), lost)


class _Incoming:
    def __init__(self, head: list[Any], size: int) -> None:
        self.head, self.body = head, memoryview(bytearray(size))
        self.left = -(-size // BLOCK_SIZE)
        self._seen = bytearray(self.left)

    def add(self, start: int, blocks: memoryview) -> int:
        """Returns how many were new."""
        count = len(blocks) // BLOCK_SIZE
        if start + count > len(self._seen):
            raise ProtocolError("a packet beyond the end of its parcel")
        part = self.body[start * BLOCK_SIZE : (start + count) * BLOCK_SIZE]
        part[:] = blocks[: len(part)]
        new = self._seen.count(0, start, start + count)
        self._seen[start : start + count] = b"\1" * count
        self.left -= new
        return new


class Courier:
    """A session's listener. A subclass says what it will take, and what to do with it."""

    def __init__(self, session: Session, turns: Turns | None = None) -> None:
        self.session, self._turns = session, turns
        self.packets_in = self.packets_out = 0  # new ones that arrived, and that were acknowledged
        self._outgoing: dict[int, _Outgoing] = {}
        self._due: deque[tuple[_Outgoing, int, int]] = deque()  # each with a first packet and a count
        self._offered: deque[tuple[int, list[Any], int]] = deque()
        self._incoming: dict[int, _Incoming] = {}

    def longest_body(self, number: int) -> int:
        raise NotImplementedError

    def on_parcel(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        raise NotImplementedError

    def send(
        self, number: int, head: list[Any], body: Buffer, on_sent: Callable[[], None] = lambda: None
    ) -> None:
        """`on_sent` is called once the body is no longer needed, whatever became of it."""
        short = pack(["parcel", number, head, bytes(body)]) if len(body) < MAX_MESSAGE else None
        if self.session.closed or number in self._outgoing:
            self.session.close("protocol error: a parcel's number is in use")
            on_sent()
        elif short and len(short) <= MAX_MESSAGE:
            self.session.send(short)
            on_sent()
        else:
            self._outgoing[number] = _Outgoing(self, number, body, on_sent)
            self.session.send(pack(["parcel", number, head, len(body)]))

    def on_message(self, now: float, message: bytes) -> None:
        parts = unpack(message, list)
        kind = typed(items(parts, 1)[0], str)
        if kind == "take":
            parcel = self._outgoing.get(natural(items(parts, 2)[1]))
            if parcel and not parcel.taken:
                parcel.taken = True
                self._in_turn(parcel, partial(self._release, parcel))
        elif kind == "parcel":
            _, number, head, body = items(parts, 4)
            number, head = natural(number, NUMBERS), typed(head, list)
            if type(body) is bytes:
                self.on_parcel(now, number, head, memoryview(body))
            elif (
                not natural(body, self.longest_body(number) + 1)
                or len(self._offered) + len(self._incoming) >= MOST_OFFERS
            ):
                raise ProtocolError("an empty offer, or too many")
            else:
                self._offered.append((number, head, body))
                self._take()

    def _take(self) -> None:
        held = sum(len(parcel.body) for parcel in self._incoming.values())
        while self._offered and (not held or held + self._offered[0][2] <= _ROOM):
            number, head, size = self._offered.popleft()
            parcel = self._incoming[number] = _Incoming(head, size)
            held += size
            self._in_turn(parcel, partial(self.session.send, pack(["take", number])))

    def _release(self, parcel: _Outgoing) -> None:
        self._due.append((parcel, 0, parcel.left))
        self.session.offer_blocks()

    def _in_turn(self, parcel: object, begin: Callable[[], None]) -> None:
        if self._turns:
            self._turns.queue(parcel, self.session.flight.controller.min_rtt, begin)
        else:
            begin()

    def _count(self, parcel: _Incoming | _Outgoing, packets: int) -> None:
        if self._turns:
            self._turns.packets += packets
            if not parcel.left:
                self._turns.end(parcel)

    def on_blocks(
        self, now: float, relayed: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        if (parcel := self._incoming.get(segment)) is None:
            return  # a copy of a packet that was wrongly taken for lost
        try:
            self.packets_in += (new := parcel.add(stream * _STREAM + position, blocks))
            self._count(parcel, new)
            if not parcel.left:
                del self._incoming[segment]
                self._take()
                self.on_parcel(now, segment, parcel.head, parcel.body)
        except ProtocolError as error:
            self.session.close(f"protocol error: {error}")

    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        cargo, row = [], 0
        while self._due and row < room:
            parcel, start, count = self._due.popleft()
            stream, position = divmod(start, _STREAM)
            now_count = min(count, room - row, _STREAM - position)
            if now_count < count:
                self._due.appendleft((parcel, start + now_count, count - now_count))
            parcel.write(start, now_count, train[row * PACKET_SIZE + BLOCK_OFFSET :])
            cargo.append(
                Cargo(MINTED, parcel.number, stream, position, now_count, _Leg(parcel, start - position))
            )
            row += now_count
        return cargo

    def settle(self, parcel: _Outgoing, start: int, delivered: int, lost: int) -> None:
        if lost:
            self._due.extendleft((parcel, start + first, count) for first, count in bits.runs(lost))
            self.session.offer_blocks()
        self.packets_out += delivered
        parcel.left -= delivered
        self._count(parcel, delivered)
        if not parcel.left and self._outgoing.get(parcel.number) is parcel:
            del self._outgoing[parcel.number]
            parcel.on_sent()

    def on_closed(self, now: float) -> None:
        outgoing, self._outgoing = self._outgoing, {}
        self._due.clear()
        self._incoming.clear()
        for parcel in outgoing.values():
            parcel.on_sent()
