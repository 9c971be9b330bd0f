"""One session's keys, queues and counts, and the packets that are made from them."""

import math
from collections import deque
from dataclasses import dataclass

import msgpack

from p2pfountain.kernels.engine.fallback.window import ReceiveWindow
from p2pfountain.kernels.engine.interface import LONGEST_BURST, Payload, Tuning
from p2pfountain.kernels.packets import (
    CONTROL,
    HEADER,
    NAME_SIZE,
    PACKET_SIZE,
    POSITION_BITS,
    STREAM_BITS,
    TRAILER_SIZE,
    Key,
)
from p2pfountain.kernels.sizes import BLOCK_SIZE


@dataclass(slots=True)
class Pacer:
    """A token bucket that lets blocks out in short batches."""

    at: float
    tokens: float

    def allowance(self, now: float, rate: float, batch_time: float, slack: float) -> tuple[int, float]:
        """The blocks that may leave now, or else 0 and when a whole batch may.

        `slack` is how many seconds of unused rate may be made up for.
        """
        batch = min(max(rate * batch_time, 2), LONGEST_BURST)
        if now > self.at:
            self.tokens = min(self.tokens + (now - self.at) * rate, rate * (slack + 1.5 * batch_time) + 3)
            self.at = now
        if self.tokens + 1e-6 >= batch:
            return int(min(self.tokens + 1e-6, LONGEST_BURST)), math.inf
        return 0, self.at + max((batch - self.tokens) / rate, 1e-6)


@dataclass(slots=True, eq=False)
class Blocks:
    """Queued blocks. `position`, `count` and `payload` are of those that have not been sent."""

    tag: int
    kind: int
    segment: int
    stream: int
    position: int
    count: int
    payload: Payload


@dataclass(slots=True)
class Control:
    tag: int
    body: bytes
    copies: int
    blocks: int
    alone: bool = False  # its acknowledgement has gone ahead


class Session:
    def __init__(self, now: float, index: int, their_index: int, keys: tuple[Key, Key], group: int) -> None:
        self.index, self._their_index, self.group = index, their_index, group
        self._send_key, self.receive_key = keys
        self.tuning = Tuning(1.0, 0.0, 0, wake_at_blocks=0)
        self.window = ReceiveWindow()
        self.blocks_received = self.period = 0
        self.number = self.acknowledged = self.skipped = 0
        self.blocks: deque[Blocks] = deque()
        self.control: deque[Control] = deque()
        self.queued = self.in_flight = self.served = 0
        self.flights: deque[tuple[int, int]] = deque()  # the end and the count of each unacknowledged batch
        self.pacer = Pacer(now, 2.0)
        self.held_back = False

    def seal(self, kind: int, body: bytes, numbers: int = 1) -> bytes:
        if self.number + numbers > 1 << 32:
            return b""
        self.number += numbers
        return self._send_key.seal(kind, self._their_index, self.number - numbers, body)

    def acknowledge(self, top: int) -> int:
        """Returns how many blocks in flight lie below `top`."""
        self.acknowledged, settled = top, 0
        while self.flights:
            end, count = self.flights.popleft()
            left = min(max(end - top, 0), count)
            settled += count - left
            if left:
                self.flights.appendleft((end, left))
                break
        return settled

    def control_packet(self, now: float) -> tuple[bytes, Control | None]:
        """The next control packet, and what it took from the queue."""
        item = self.control[0] if self.control else None
        if item and item.blocks > 1:
            return self.seal(CONTROL | (item.blocks - 1) << 4, item.body), self.control.popleft()
        fields: dict[str, object] = {"n": self.tuning.expected}
        if not (item and item.alone):
            if self.window.top:
                fields["a"] = self.window.acknowledgement(now)
            self.window.ack_at = math.inf
        body: bytes = msgpack.packb(fields)
        if (
            item
            and "a" in fields
            and len(body) + len(item.body) - 1 > PACKET_SIZE - HEADER.size - TRAILER_SIZE
        ):
            # A long message does not fit beside a long acknowledgement, which goes ahead alone.
            item.alone, item = True, None
        if item:
            body = bytes([body[0] + (item.body[0] & 15)]) + body[1:] + self.control.popleft().body[1:]
        return self.seal(CONTROL, body), item

    def data_packets(self, count: int, each: int) -> list[bytes]:
        """The next `count` blocks of the first queued item, `each` in a packet."""
        item, packets = self.blocks[0], []
        rows = memoryview(bytearray(count * BLOCK_SIZE))
        item.payload.write(item.stream, item.position, count, rows, BLOCK_SIZE)
        name = ((item.segment << STREAM_BITS | item.stream) << POSITION_BITS) + item.position
        padding = bytes(TRAILER_SIZE - self._send_key.tag_size)
        for row in range(0, count, each):
            blocks = min(each, count - row)
            body = (name + row).to_bytes(NAME_SIZE, "little") + rows[row * BLOCK_SIZE :][
                : blocks * BLOCK_SIZE
            ]
            packets.append(self.seal(item.kind | (blocks - 1) << 4, body + padding, blocks))
        item.position, item.count = item.position + count, item.count - count
        if not item.count:
            self.blocks.popleft()
        elif item.payload.graph is None:
            item.payload = Payload(
                item.payload.memory[count * item.payload.block_size :], item.payload.block_size
            )
        return packets
