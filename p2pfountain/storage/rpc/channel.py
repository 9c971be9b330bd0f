"""Requests and answers over one session. Each has a number, a short head, and a body that arrives whole.

A short body is sent in the same control message as its head. A long one is offered, and is sent in data
packets once the other end has room for it and takes it. docs/specs/storage.md has the messages.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.engine.interface import Payload
from p2pfountain.kernels.packets import ENCODED, POSITION_BITS, SEGMENT_BITS
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack
from p2pfountain.wire.listener import BlockRun, Listener
from p2pfountain.wire.reliable import MAX_MESSAGE
from p2pfountain.wire.resend import NamedBlocks
from p2pfountain.wire.session import Session

NUMBERS = 1 << SEGMENT_BITS  # a request's number is the segment in its packets' names
MAX_BODY = 512 << 20  # the largest deposit, with its padding and its factors
MOST_OFFERS = 256
RECEIVE_ROOM = 32 << 20  # bytes of bodies that one channel takes at once; a larger one comes alone
_STREAM_BLOCKS = 1 << POSITION_BITS
_SEND, _TAKE = "parcel", "take"  # the two messages, as the wire spells them


class Offer(NamedTuple):
    """A body that the other end waits to send."""

    number: int
    head: list[Any]
    size: int


class Outgoing:
    """A body that we have offered. While `data` is None, none of it is sent."""

    def __init__(self, number: int, data: Buffer) -> None:
        self.number, self.size = number, len(data)
        self.data: memoryview | None = memoryview(data)
        self.left = -(-self.size // BLOCK_SIZE)  # blocks that are not acknowledged
        self.taken = False
        self.streams: list[NamedBlocks] = []  # the unfinished ones, once sending has started

    @property
    def has_unsent_blocks(self) -> bool:
        return any(stream.wanted for stream in self.streams)

    def payload(self, stream: int, position: int, count: int) -> Payload:
        assert self.data is not None
        first = stream * _STREAM_BLOCKS + position
        return Payload(self.data[first * BLOCK_SIZE : (first + count) * BLOCK_SIZE], BLOCK_SIZE)

    def start(self, on_settled: Callable[[NamedBlocks, int], None]) -> None:
        for index, first in enumerate(range(0, self.left, _STREAM_BLOCKS)):
            stream = NamedBlocks(ENCODED, self.number, index, on_settled)
            stream.wanted = bits.span(0, min(_STREAM_BLOCKS, self.left - first))
            self.streams.append(stream)


class Incoming:
    """A body that we have made room for."""

    def __init__(self, offer: Offer) -> None:
        self.number, self.head, self.data = offer.number, offer.head, memoryview(bytearray(offer.size))
        self.left = -(-offer.size // BLOCK_SIZE)  # blocks that have not arrived
        self._seen = bytearray(self.left)

    def add(self, start: int, blocks: memoryview) -> int:
        """Copy in the blocks from number `start` on. Returns how many were new."""
        count = len(blocks) // BLOCK_SIZE
        if start + count > len(self._seen):
            raise ProtocolError("a packet beyond the end of its body")
        part = self.data[start * BLOCK_SIZE : (start + count) * BLOCK_SIZE]
        part[:] = blocks[: len(part)]
        new = self._seen.count(0, start, start + count)
        self._seen[start : start + count] = b"\1" * count
        self.left -= new
        return new


class Channel(Listener):
    """One end of a storage session. A subclass decides when bodies move, and what is done with them."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.packets_in = self.packets_out = 0  # new ones that arrived, and that were acknowledged
        self.offers: deque[Offer] = deque()
        self._incoming: dict[int, Incoming] = {}
        self._outgoing: dict[int, Outgoing] = {}
        self._sending: dict[int, Outgoing] = {}  # the oldest first, so that lost blocks go before new ones

    def longest_body(self, number: int) -> int:
        """The most bytes that the other end may offer under that number."""
        raise NotImplementedError

    def on_offer(self, now: float) -> None:
        """`offers` has grown. Call `accept_offer` and `take` when there is room."""
        raise NotImplementedError

    def on_received(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        """A request or an answer has arrived whole."""
        raise NotImplementedError

    def on_taken(self, body: Outgoing) -> None:
        """The other end has room for `body`. Call `start_sending`, now or later."""
        raise NotImplementedError

    def on_progress(self, body: Incoming | Outgoing, packets: int) -> None:
        """That many more packets of `body` have arrived. It is 0 if some were only lost or repeated."""
        raise NotImplementedError

    def send(self, number: int, head: list[Any], data: Buffer) -> Outgoing | None:
        """Send a request or an answer. Returns its body, if that is too long for a message and is offered."""
        if number in self._outgoing:
            raise ProtocolError("a request's number is in use")
        short = pack([_SEND, number, head, bytes(data)]) if len(data) < MAX_MESSAGE else None
        if short and len(short) <= MAX_MESSAGE:
            self.session.send(short)
            return None
        body = self._outgoing[number] = Outgoing(number, data)
        self.session.send(pack([_SEND, number, head, len(data)]))
        return body

    def start_sending(self, body: Outgoing) -> None:
        if self.session.closed is None:
            body.start(self._on_settled)
            self._sending[body.number] = body
            self.session.offer_blocks()

    def accept_offer(self) -> Incoming:
        """Allocate the body of the first offer."""
        offer = self.offers.popleft()
        body = self._incoming[offer.number] = Incoming(offer)
        return body

    def take(self, body: Incoming) -> None:
        """Tell the other end to send an accepted body."""
        self.session.send(pack([_TAKE, body.number]))

    @property
    def incoming_bytes(self) -> int:
        """The size of the accepted bodies that are not yet whole."""
        return sum(len(body.data) for body in self._incoming.values())

    def is_receiving(self, number: int) -> bool:
        return number in self._incoming or any(offer.number == number for offer in self.offers)

    def on_message(self, now: float, message: bytes) -> None:
        parts = unpack(message, list)
        kind = typed(items(parts, 1)[0], str)
        if kind == _TAKE:
            body = self._outgoing.get(natural(items(parts, 2)[1]))
            if body and not body.taken:
                body.taken = True
                self.on_taken(body)
        elif kind == _SEND:
            _, number, head, data = items(parts, 4)
            self._on_head(now, natural(number, NUMBERS), typed(head, list), data)

    def _on_head(self, now: float, number: int, head: list[Any], data: object) -> None:
        if self.is_receiving(number):
            raise ProtocolError("a request's number is in use")
        if type(data) is bytes:
            self.on_received(now, number, head, memoryview(data))
            return
        size = natural(data, self.longest_body(number) + 1)
        if not size or len(self.offers) + len(self._incoming) >= MOST_OFFERS:
            raise ProtocolError("an empty offer, or too many")
        self.offers.append(Offer(number, head, size))
        self.on_offer(now)

    def on_blocks(
        self, now: float, forwarded: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None:
        if (body := self._incoming.get(segment)) is None:
            return  # a copy of a packet that was wrongly taken for lost
        new = body.add(stream * _STREAM_BLOCKS + position, blocks)
        self.packets_in += new
        if not body.left:
            del self._incoming[segment]
        self.on_progress(body, new)
        if not body.left:
            self.on_received(now, segment, body.head, body.data)

    def awaited(self) -> int:
        return min((body.left for body in self._incoming.values()), default=0)

    def fill(self, now: float, room: int) -> list[BlockRun]:
        runs = list[BlockRun]()
        for body in self._sending.values():
            for stream in body.streams if body.data is not None else ():
                while stream.wanted and room:
                    runs.append(stream.take(room, body.payload))
                    room -= runs[-1].blocks
            if not room:
                break
        return runs

    def drop_data(self, body: Outgoing) -> None:
        """Let go of a body's memory. None of it is sent until it has `data` again."""
        body.data = None
        for stream in body.streams:
            self.session.recall(stream)

    def _on_settled(self, stream: NamedBlocks, delivered: int) -> None:
        if (body := self._sending.get(stream.segment)) is None:
            return  # the session has ended
        self.packets_out += delivered
        body.left -= delivered
        if stream.wanted:
            self.session.offer_blocks()
        elif stream.done:
            body.streams.remove(stream)
        if not body.left:
            del self._sending[body.number], self._outgoing[body.number]
        self.on_progress(body, delivered)

    def on_closed(self, now: float) -> None:
        for table in (self.offers, self._incoming, self._outgoing, self._sending):
            table.clear()
