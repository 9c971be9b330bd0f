"""One encrypted session with one peer about one share.

Packets come in through `handle_*`, which return what they held, and leave through `poll_control` and
`seal_batch`. Blocks are sent once, and their fate is reported; control messages are sent until they arrive.
"""

import math
from collections import deque
from random import Random
from typing import Any

from p2pfountain.kernels.packets import HEADER, PACKET_SIZE, TRAILER_SIZE, Run
from p2pfountain.wire.carrier import Route
from p2pfountain.wire.closing import Closed, CloseReason
from p2pfountain.wire.fields import ProtocolError, items, natural, pack, typed, unpack, unpack_bits
from p2pfountain.wire.listener import BlockRun, Listener
from p2pfountain.wire.receive_window import MAX_ACK_DELAY, ReceiveWindow
from p2pfountain.wire.recovery.congestion import RateController
from p2pfountain.wire.recovery.pacer import Pacer
from p2pfountain.wire.recovery.sent_packets import Sent, SentPackets
from p2pfountain.wire.recovery.uplink import Uplink
from p2pfountain.wire.reliable import Numbered, ReliableMessages
from p2pfountain.wire.terms import Terms

CONTROL = 3
KEEPALIVE = 5.0  # seconds of silence before asking for a sign of life; NATs forget after 30
SILENCE_LIMIT = 15.0
_LAST_NUMBER = (1 << 32) - (1 << 16)  # a number is a nonce, so the session ends before they run out
_MOST_BACKLOG = 8192  # messages; a peer this far behind is not reading
# Control packets. An honest peer's silence ends the session long before: the window of messages and the
# probes of SILENCE_LIMIT together are a few hundred.
_MOST_UNACKNOWLEDGED = 2048
# Loss often comes in runs of packets, which lone probes would take seconds to outlast. So these probes in a
# row, and their answers, are followed by copies.
_INSISTING, _COPIES = range(2, 8), 3
_ROOM = PACKET_SIZE - HEADER.size - TRAILER_SIZE - 32  # for the acknowledgement and messages of a packet


class _PacketMessages:
    """The messages of one control packet, to be sent again if it is lost."""

    __slots__ = ("_numbered", "_queue")

    def __init__(self, queue: ReliableMessages, numbered: list[Numbered]) -> None:
        self._queue, self._numbered = queue, numbered

    def settle(self, position: int, delivered: int, lost: int) -> None:
        if lost:
            self._queue.resend(self._numbered)


class Session:
    """`awake` is the endpoint's set of sessions that have something to do. A session adds itself.

    `group` stands for all the sessions under the same key, in `uplink`.
    """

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
        group: object,
    ) -> None:
        self.index, self.terms, self.route, self.group = index, terms, route, group
        self.listener = Listener()  # for the endpoint to call
        self._random, self._awake = random, awake
        self._received, self._messages = ReceiveWindow(), ReliableMessages()
        self.sent_packets = SentPackets(
            rtt, RateController(now, rtt, terms.buffer, uplink.clock_offset), uplink, group
        )
        self._uplink = uplink
        self._pacer = Pacer(now, self.sent_packets.controller.rate)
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
        self.closed: Closed | None = None
        self._leaving: tuple[CloseReason, float] | None = None
        self.timer = math.inf  # the endpoint's note of when it will look at this session next

    def send(self, message: bytes) -> None:
        """Queue a control message."""
        self._messages.send(message)
        self._awake[self] = None
        if self._messages.backlog > _MOST_BACKLOG:
            self.close(CloseReason.TOO_SLOW)

    def offer_blocks(self) -> None:
        """Say that the listener may have something for `fill`."""
        if not self.has_blocks:
            self.has_blocks = True
            self._awake[self] = None

    def close(self, reason: CloseReason, detail: str = "") -> None:
        self._end(Closed(reason, detail))

    def _end(self, closed: Closed) -> None:
        if self.closed is None:
            self.closed = closed
            self.sent_packets.abandon()
            self._awake[self] = None

    def close_when_delivered(self, reason: CloseReason) -> None:
        """Close once the messages so far have arrived, or after a while if they do not."""
        self._leaving = reason, self.heard_at + KEEPALIVE

    @property
    def rtt(self) -> float:
        return self.sent_packets.rtt

    @property
    def lossy(self) -> bool:
        """Whether any of the peer's recent packets went missing."""
        return self._received.lossy

    @property
    def answering(self) -> bool:
        """Whether the peer still acknowledges what it is sent."""
        return self.closed is None and not self.sent_packets.unanswered

    def handle_batch(self, now: float, route: Route, batch: memoryview, out: memoryview) -> list[Run]:
        """Open data packets. Returns the runs that are authentic and new, whose blocks are now in `out`."""
        received, runs = self._received, []
        top, delay = received.top, min(self.sent_packets.rtt / 4, MAX_ACK_DELAY)
        for run in self.terms.receive_key.open_batch(batch, out):
            row, count, kind, number, segment, stream, position = run
            if received.admit(number, count):
                received.owe(now, count, delay)
                runs.append(run)
                continue
            for i in range(count):  # Some of them are replays.
                if received.admit(number + i, 1):
                    received.owe(now, 1, delay)
                    runs.append((row + i, 1, kind, number + i, segment, stream, position + i))
        if received.top > top:
            self._heard(now, route)
        return runs

    def handle_control(self, now: float, route: Route, packet: memoryview) -> list[bytes]:
        """Open a control packet. Returns the messages that are now in order, or raises ProtocolError."""
        body, top = self.terms.receive_key.open(packet), self._received.top
        if body is None or not self._received.admit(HEADER.unpack_from(packet)[1], 1):
            return []
        if self._received.top > top:
            self._heard(now, route)
        self._awake[self] = None
        return self._read(now, unpack(body, dict))

    def _read(self, now: float, fields: dict[str, Any]) -> list[bytes]:
        if "n" in fields:
            self._messages.confirm(natural(fields["n"]))
        if "a" in fields:
            first, bitmap, delay = items(fields["a"], 3)
            self._acknowledge(now, natural(first), unpack_bits(bitmap), natural(delay) / 1e6)
        if "e" in fields:
            self._repeat_answer |= "again" in fields
            self._received.owe(now, 1, 0.0 if self._repeat_answer else MAX_ACK_DELAY)
        ready = []
        for numbered in typed(fields.get("m", []), list):
            number, data = items(numbered, 2)
            ready += self._messages.receive(natural(number), typed(data, bytes))
        if "challenge" in fields and len(self._urgent) < 4:
            self._urgent.append((self.route, {"response": typed(fields["challenge"], bytes)[:8]}))
        if self._challenge and fields.get("response") == self._challenge[1]:
            self.route, self._challenge = self._challenge[0], None
        if "close" in fields:
            self._end(Closed.received(typed(fields["close"], str)))
        return ready

    def _acknowledge(self, now: float, first: int, bits: int, delay: float) -> None:
        if first + bits.bit_length() > self._number or any(
            number >= first and bits >> (number - first) & 1 for number in self._skipped
        ):
            raise ProtocolError("acknowledged a packet that was never sent")
        if self.closed is None:
            self.sent_packets.acknowledge(now, first, bits, delay)

    def _heard(self, now: float, route: Route) -> None:
        """The newest packet so far came by `route`."""
        self.heard_at, self._ping_at = now, (now + KEEPALIVE if self._number else now)
        self._awake[self] = None
        if route.remote == self.route.remote:
            self.route = route
        elif not self._challenge or now > self._challenge[2]:
            # Anyone can copy a packet to another source address, so a move needs proof of receipt.
            same = self._challenge and self._challenge[0].remote == route.remote
            secret = self._challenge[1] if self._challenge and same else self._random.randbytes(8)
            self._challenge = route, secret, now + self.sent_packets.rtt + MAX_ACK_DELAY
            self._urgent.append((route, {"challenge": secret}))

    def _seal(self, fields: dict[str, Any]) -> bytes:
        self._number += 1
        return self.terms.send_key.seal(CONTROL, self.terms.their_index, self._number - 1, pack(fields))

    def poll_control(self, now: float) -> tuple[Route, bytes] | None:
        """The next control packet that is due."""
        sent, messages = self.sent_packets, self._messages
        if self._copies:
            return self.route, self._copies.pop()
        if self._urgent:
            route, urgent = self._urgent.pop()
            return route, self._seal(urgent)
        if now >= self.heard_at + SILENCE_LIMIT or self._number >= _LAST_NUMBER:
            self.close(CloseReason.EXPIRED)
            return None
        if sent.control_packets > _MOST_UNACKNOWLEDGED:
            self.close(CloseReason.TOO_SLOW)
            return None
        if self._leaving and (not messages.backlog or now > self._leaving[1]):
            self.close(self._leaving[0])
            return None
        if now >= sent.loss_at:
            sent.find_losses(now)
        probe = now >= sent.probe_at or now >= self._ping_at
        if not (probe or messages.ready or now >= self._received.ack_at):
            return None
        fields: dict[str, Any] = {"n": messages.expected}
        room = _ROOM
        if self._received.top:
            fields["a"] = self._received.acknowledgement(now)
            room -= len(fields["a"][1]) + 24
        fresh, echoed = messages.take(room)
        if not fresh and messages.ready:
            # A long message does not fit beside a long acknowledgement, which goes ahead alone.
            self._urgent.append((self.route, fields))
            fields = {}
            fresh, echoed = messages.take(_ROOM)
        if fresh or echoed:
            fields["m"] = echoed + fresh
        if fresh or probe:
            fields["e"] = True
            if probe and sent.probes + 1 in _INSISTING:
                fields["again"] = True
            sent.add(Sent(now, self._number, 1, _PacketMessages(messages, fresh), 0), 0)
        if probe:
            sent.probed(now)
            self._ping_at = now + KEEPALIVE
        packet = self._seal(fields)
        if self._repeat_answer or (probe and sent.probes in _INSISTING):
            self._copies, self._repeat_answer = [packet] * _COPIES, False
        return self.route, packet

    def close_packet(self) -> bytes:
        return self._seal({"close": str(self.closed)})

    def room(self, now: float) -> int:
        """How many blocks the window and the pacer let out now."""
        controller = self.sent_packets.controller
        paced = self._pacer.allowance(now, controller.rate, self._uplink.batch_time)
        free = controller.window - self.sent_packets.blocks
        self._send_at = self._pacer.ready_at if free > 0 and not paced else math.inf
        return paced if paced <= free else free if free > 0 else 0

    def seal_batch(self, now: float, batch: memoryview, runs: list[BlockRun], room: int) -> int:
        """Turn the blocks in `batch` into data packets, and say how many. There was `room` for that many."""
        if self._number >= self._skip_at:
            # A receiver that acknowledges in advance, to be sent more, will claim this one too.
            self._skipped.append(self._number)
            self._number += 1
            self._skip_at = self._number + self._random.randrange(64, 1024)
        row = 0
        for kind, segment, stream, position, count, sender in runs:
            run = row, count, kind, self._number, segment, stream, position
            self.terms.send_key.seal_run(batch, self.terms.their_index, run)
            self.sent_packets.add(Sent(now, self._number, count, sender, position), count)
            self._number += count
            row += count
        self._pacer.spend(row)
        if row < room:
            self.has_blocks = False
            self.sent_packets.controller.on_idle()
        return row

    def deadline(self) -> float:
        sent = self.sent_packets
        return min(
            self._received.ack_at,
            sent.loss_at,
            sent.probe_at,
            self._ping_at,
            self.heard_at + SILENCE_LIMIT,
            self._send_at if self.has_blocks else math.inf,
        )
