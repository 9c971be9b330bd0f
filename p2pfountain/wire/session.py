"""One encrypted session with one peer about one share.

Packets come in through `handle_*` and leave through `poll_*`. Blocks are sent once and their fate is
reported to whoever supplied them; control messages are sent until they arrive.
"""

import math
from collections import deque
from random import Random
from typing import Any, NamedTuple, Protocol

from p2pfountain.kernels.packets import HEADER, NAME_SIZE, PACKET_SIZE, RELAYED, TRAILER_SIZE, Run
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack, unpack_bits
from p2pfountain.wire.handshake.hello import Terms
from p2pfountain.wire.receive_window import MAX_ACK_DELAY, Inbox
from p2pfountain.wire.recovery.congestion import RateController
from p2pfountain.wire.recovery.pacer import Pacer
from p2pfountain.wire.recovery.sent_packets import Flight, Sender, Sent
from p2pfountain.wire.recovery.uplink import Uplink
from p2pfountain.wire.reliable import Channel, Numbered

CONTROL = 3
KEEPALIVE = 5.0  # seconds of silence before asking for a sign of life; NATs forget after 30
SILENCE_LIMIT = 15.0
_LAST_NUMBER = (1 << 32) - (1 << 16)  # a number is a nonce, so the session ends before they run out
_MOST_BACKLOG = 8192  # messages; a peer this far behind is not reading
# Loss often comes in runs of packets, which lone probes would take seconds to outlast. So these probes in a
# row, and their answers, are followed by copies.
_INSISTING, _COPIES = range(2, 8), 3
_ROOM = PACKET_SIZE - HEADER.size - TRAILER_SIZE - 32  # for the acknowledgement and messages of a packet

Address = tuple[str, int]


class Route(NamedTuple):
    """A peer's address, and what the socket needs to answer from the address that it contacted."""

    address: Address
    local: bytes = b""


class Cargo(NamedTuple):
    """Blocks of consecutive positions that a listener has put into a train."""

    kind: int
    segment: int
    stream: int
    position: int
    blocks: int
    sender: Sender


class Listener(Protocol):
    """The layer above a session."""

    def on_message(self, now: float, message: bytes) -> None: ...
    def on_blocks(
        self, now: float, relayed: bool, segment: int, stream: int, position: int, blocks: memoryview
    ) -> None: ...
    def on_closed(self, now: float) -> None: ...
    def fill(self, now: float, train: memoryview, room: int) -> list[Cargo]:
        """Write up to `room` blocks into `train`, one at BLOCK_OFFSET in each packet's place."""


class _Letters:
    """The messages of one control packet, to be sent again if it is lost."""

    __slots__ = ("_channel", "_messages")

    def __init__(self, channel: Channel, messages: list[Numbered]) -> None:
        self._channel, self._messages = channel, messages

    def settle(self, position: int, delivered: int, lost: int) -> None:
        if lost:
            self._channel.resend(self._messages)


class Session:
    listener: Listener

    def __init__(
        self,
        now: float,
        index: int,
        terms: Terms,
        route: Route,
        rtt: float,
        random: Random,
        awake: dict["Session", None],
        uplink: Uplink,
    ) -> None:
        self.index, self.terms, self.route = index, terms, route
        self._random, self._awake = random, awake
        self._inbox, self._channel = Inbox(), Channel()
        self.flight = Flight(rtt, RateController(now, rtt, terms.buffer, uplink.clock_offset), uplink)
        self._uplink = uplink
        self._pacer = Pacer(now, self.flight.controller.rate)
        self._number = 0
        self._skipped: deque[int] = deque(maxlen=4)
        self._skip_at = random.randrange(8, 64)
        self.heard_at = now
        self._ping_at = now
        self._send_at = math.inf
        self._challenge: tuple[Route, bytes, float] | None = None
        self._urgent: list[tuple[Route, dict[str, Any]]] = []
        self._copies: list[bytes] = []
        self._repeat_answer = False
        self.has_blocks = False
        self.served = -math.inf  # the endpoint's count of its blocks, for taking turns
        self.closed: str | None = None  # the reason
        self.closed_by_peer = False
        self._leaving: tuple[str, float] | None = None
        self.timer = math.inf  # the endpoint's note of when it will look at this session next

    def send(self, message: bytes) -> None:
        self._channel.send(message)
        self._awake[self] = None
        if self._channel.backlog > _MOST_BACKLOG:
            self.close("too slow")

    def offer_blocks(self) -> None:
        """Say that the listener may have something for `fill`."""
        if not self.has_blocks:
            self.has_blocks = True
            self._awake[self] = None

    def close(self, reason: str) -> None:
        if self.closed is None:
            self.closed = reason
            self.flight.abandon()
            self._awake[self] = None

    def close_when_heard(self, reason: str) -> None:
        """Close once the messages so far have arrived, or after a while if they do not."""
        self._leaving = reason, self.heard_at + KEEPALIVE

    @property
    def lossy(self) -> bool:
        return self._inbox.lossy

    @property
    def answering(self) -> bool:
        return self.closed is None and not self.flight.unanswered

    def handle_train(self, now: float, route: Route, train: memoryview, out: memoryview) -> None:
        top = self._inbox.top
        for run in self.terms.receive_key.open_train(train, out):
            if not self._take(now, run, out) and run[1] > 1:
                row, count, kind, number, segment, stream, position = run
                for i in range(count):
                    self._take(now, (row + i, 1, kind, number + i, segment, stream, position + i), out)
        if self._inbox.top > top:
            self._heard(now, route)

    def _take(self, now: float, run: Run, out: memoryview) -> bool:
        row, count, kind, number, segment, stream, position = run
        if self.closed or not self._inbox.admit(number, count):
            return False
        self._inbox.owe(now, count, min(self.flight.rtt / 4, MAX_ACK_DELAY))
        at = NAME_SIZE + row * BLOCK_SIZE
        self.listener.on_blocks(
            now, kind == RELAYED, segment, stream, position, out[at : at + count * BLOCK_SIZE]
        )
        return True

    def handle_control(self, now: float, route: Route, packet: memoryview) -> None:
        body, top = self.terms.receive_key.open(packet), self._inbox.top
        if body is None or not self._inbox.admit(HEADER.unpack_from(packet)[1], 1):
            return
        if self._inbox.top > top:
            self._heard(now, route)
        self._awake[self] = None
        try:
            self._read(now, route, unpack(body, dict))
        except ProtocolError as error:
            self.close(f"protocol error: {error}")

    def _read(self, now: float, route: Route, fields: dict[str, Any]) -> None:
        if "n" in fields:
            self._channel.confirm(natural(fields["n"]))
        if "a" in fields:
            first, bitmap, delay = items(fields["a"], 3)
            self._acknowledge(now, natural(first), unpack_bits(bitmap), natural(delay) / 1e6)
        if "e" in fields:
            self._repeat_answer |= "again" in fields
            self._inbox.owe(now, 1, 0.0 if self._repeat_answer else MAX_ACK_DELAY)
        for numbered in typed(fields.get("m", []), list):
            number, data = items(numbered, 2)
            for message in self._channel.receive(natural(number), typed(data, bytes)):
                if self.closed is None:
                    self.listener.on_message(now, message)
        if "challenge" in fields and len(self._urgent) < 4:
            self._urgent.append((self.route, {"response": typed(fields["challenge"], bytes)[:8]}))
        if self._challenge and fields.get("response") == self._challenge[1]:
            self.route, self._challenge = self._challenge[0], None
        if "close" in fields and self.closed is None:
            self.closed_by_peer = True
            self.close(typed(fields["close"], str))

    def _acknowledge(self, now: float, first: int, bits: int, delay: float) -> None:
        if first + bits.bit_length() > self._number or any(
            number >= first and bits >> (number - first) & 1 for number in self._skipped
        ):
            raise ProtocolError("acknowledged a packet that was never sent")
        if self.closed is None:
            self.flight.acknowledge(now, first, bits, delay)

    def _heard(self, now: float, route: Route) -> None:
        """The newest packet so far came by `route`."""
        self.heard_at, self._ping_at = now, (now + KEEPALIVE if self._number else now)
        self._awake[self] = None
        if route.address == self.route.address:
            self.route = route
        elif not self._challenge or now > self._challenge[2]:
            # Anyone can copy a packet to another source address, so a move needs proof of receipt.
            same = self._challenge and self._challenge[0].address == route.address
            secret = self._challenge[1] if self._challenge and same else self._random.randbytes(8)
            self._challenge = route, secret, now + self.flight.rtt + MAX_ACK_DELAY
            self._urgent.append((route, {"challenge": secret}))

    def _seal(self, fields: dict[str, Any]) -> bytes:
        self._number += 1
        return self.terms.send_key.seal(CONTROL, self.terms.their_index, self._number - 1, pack(fields))

    def poll_control(self, now: float) -> tuple[Route, bytes] | None:
        """The next control packet that is due."""
        flight, channel = self.flight, self._channel
        if self._copies:
            return self.route, self._copies.pop()
        if self._urgent:
            route, urgent = self._urgent.pop()
            return route, self._seal(urgent)
        if now >= self.heard_at + SILENCE_LIMIT or self._number >= _LAST_NUMBER:
            self.close("expired")
            return None
        if self._leaving and (not channel.backlog or now > self._leaving[1]):
            self.close(self._leaving[0])
            return None
        if now >= flight.loss_at:
            flight.find_losses(now)
        probe = now >= flight.probe_at or now >= self._ping_at
        if not (probe or channel.ready or now >= self._inbox.ack_at):
            return None
        fields: dict[str, Any] = {"n": channel.expected}
        room = _ROOM
        if self._inbox.top:
            fields["a"] = self._inbox.acknowledgement(now)
            room -= len(fields["a"][1]) + 24
        fresh, echoed = channel.take(room)
        if not fresh and channel.ready:
            # A long message does not fit beside a long acknowledgement, which goes ahead alone.
            self._urgent.append((self.route, fields))
            fields = {}
            fresh, echoed = channel.take(_ROOM)
        if fresh or echoed:
            fields["m"] = echoed + fresh
        if fresh or probe:
            fields["e"] = True
            if probe and flight.probes + 1 in _INSISTING:
                fields["again"] = True
            flight.add(Sent(now, self._number, 1, _Letters(channel, fresh), 0), 0)
        if probe:
            flight.probed(now)
            self._ping_at = now + KEEPALIVE
        packet = self._seal(fields)
        if self._repeat_answer or (probe and flight.probes in _INSISTING):
            self._copies, self._repeat_answer = [packet] * _COPIES, False
        return self.route, packet

    def farewell(self) -> bytes:
        return self._seal({"close": self.closed})

    def room(self, now: float) -> int:
        """How many blocks the window and the pacer let out now."""
        controller = self.flight.controller
        paced = self._pacer.allowance(now, controller.rate, self._uplink.train_time)
        free = controller.window - self.flight.blocks
        self._send_at = self._pacer.ready_at if free > 0 and not paced else math.inf
        return paced if paced <= free else free if free > 0 else 0

    def poll_train(self, now: float, train: memoryview, room: int) -> int:
        """Fill `train` with up to `room` data packets, and say how many."""
        if self._number >= self._skip_at:
            # A receiver that acknowledges in advance, to be sent more, will claim this one too.
            self._skipped.append(self._number)
            self._number += 1
            self._skip_at = self._number + self._random.randrange(64, 1024)
        row = 0
        for kind, segment, stream, position, count, sender in self.listener.fill(now, train, room):
            run = row, count, kind, self._number, segment, stream, position
            self.terms.send_key.seal_run(train, self.terms.their_index, run)
            self.flight.add(Sent(now, self._number, count, sender, position), count)
            self._number += count
            row += count
        self._pacer.spend(row)
        if row < room:
            self.has_blocks = False
            self.flight.controller.on_idle()
        return row

    def deadline(self) -> float:
        flight = self.flight
        return min(
            self._inbox.ack_at,
            flight.loss_at,
            flight.probe_at,
            self._ping_at,
            self.heard_at + SILENCE_LIMIT,
            self._send_at if self.has_blocks else math.inf,
        )
