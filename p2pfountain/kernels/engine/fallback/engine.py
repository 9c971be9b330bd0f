"""The engine's calls, and the opening of packets. `interface.Engine` says what each call means."""

import math

from p2pfountain.kernels.coding import Graph
from p2pfountain.kernels.engine.fallback.events import MOST_STRAYS, Events
from p2pfountain.kernels.engine.fallback.sender import Sender
from p2pfountain.kernels.engine.fallback.session import Blocks, Control, Session
from p2pfountain.kernels.engine.fallback.window import read_acknowledgement
from p2pfountain.kernels.engine.interface import (
    BLOCKS_RECEIVED,
    CONTROL_RECEIVED,
    MAX_ACK_DELAY,
    STRAY,
    Cipher,
    Event,
    Payload,
    Settings,
    Tuning,
)
from p2pfountain.kernels.packets import (
    CONTROL,
    ENCODED,
    FORWARDED,
    HEADER,
    HELLO,
    MOST_BLOCKS,
    NAME_SIZE,
    POSITION_BITS,
    STREAM_BITS,
    Key,
    packet_size,
)
from p2pfountain.kernels.sizes import BLOCK_SIZE


class PlainEngine:
    def __init__(self, memory: memoryview) -> None:
        self._sessions: dict[int, Session] = {}
        self._events = Events(memory)
        self._sender = Sender(self._events)
        self.transmit = self._sender.transmit

    def open(
        self,
        now: float,
        index: int,
        their_index: int,
        cipher: Cipher,
        send_key: bytes,
        receive_key: bytes,
        group: int,
        /,
    ) -> None:
        keys = Key(cipher.name, send_key), Key(cipher.name, receive_key)
        self._sessions[index] = Session(now, index, their_index, keys, group)

    def close(self, index: int, /) -> None:
        session = self._sessions.pop(index)
        self._sender.count(session, -session.in_flight)
        self._sender.remove(session)

    def route(self, index: int, origin: bytes, /) -> None:
        self._sender.remove(self._sessions[index])
        self._sender.activate(self._sessions[index])

    def configure(self, settings: Settings, /) -> None:
        self._events.settings = settings
        self._sender.look_again()

    def tune(self, index: int, tuning: Tuning, /) -> None:
        session, sender, events = self._sessions[index], self._sender, self._events
        # The acknowledgement of those messages may have left before Python had read them.
        if tuning.expected != session.tuning.expected and session.window.ack_at == math.inf:
            session.window.ack_at = events.collected_at + MAX_ACK_DELAY
        in_flight = session.in_flight
        sender.count(session, -in_flight)
        session.tuning = tuning
        sender.count(session, in_flight)
        sender.acknowledge(session, tuning.acknowledged)
        sender.activate(session)
        if session.period == events.period and session.blocks_received >= tuning.wake_at_blocks:
            events.wake(True)

    def send_blocks(
        self,
        index: int,
        tag: int,
        kind: int,
        segment: int,
        stream: int,
        position: int,
        count: int,
        memory: memoryview,
        block_size: int,
        graph: Graph | None,
        /,
    ) -> None:
        session, payload = self._sessions[index], Payload(memory, block_size, graph)
        session.blocks.append(Blocks(tag, kind, segment, stream, position, count, payload))
        session.queued += count
        self._sender.activate(session)

    def send_control(self, index: int, tag: int, body: bytes, copies: int, blocks: int, /) -> None:
        self._sessions[index].control.append(Control(tag, body, copies, blocks))
        self._sender.activate(self._sessions[index])

    def recall(self, index: int, tag: int, /) -> int:
        session = self._sessions[index]
        item = next((item for item in session.blocks if item.tag == tag), None)
        if item is None:
            return 0
        session.blocks.remove(item)
        session.queued -= item.count
        return item.count

    def seal(self, index: int, body: bytes, /) -> bytes:
        return self._sessions[index].seal(CONTROL, body)

    def collect(self, now: float, /) -> list[Event]:
        self._sender.look_again()
        return self._events.collect(now)

    def deadlines(self) -> tuple[float, float]:
        return self._events.wake_at, self._sender.due_at

    def flush(self) -> None:
        """There is no pump."""

    def receive(self, now: float, origin: bytes, packets: bytes | memoryview, /) -> int:
        at, events, view = 0, self._events, memoryview(packets)
        while len(view) - at >= HEADER.size and (blocks := (view[at] >> 4) + 1) <= MOST_BLOCKS:
            packet, kind = view[at : at + packet_size(blocks)], view[at] & 15
            if not events.has_room(len(packet)):
                events.wake(True)
                return at
            at += len(packet)
            session = self._sessions.get(HEADER.unpack_from(packet)[0] >> 8) if kind >= CONTROL else None
            if session and kind == CONTROL:
                self._receive_control(now, session, origin, packet)
            elif session and kind in (ENCODED, FORWARDED) and len(packet) == packet_size(blocks):
                self._receive_blocks(now, session, origin, packet, blocks)
            elif HELLO <= packet[0] <= CONTROL and events.strays < MOST_STRAYS:
                events.strays += 1
                events.add(STRAY, 0, now, origin, *events.keep(packet))
                events.wake(True)
        return len(view)

    def _receive_control(self, now: float, session: Session, origin: bytes, packet: memoryview) -> None:
        events, number, before = self._events, HEADER.unpack_from(packet)[1], session.window.top
        body = session.receive_key.open(packet)
        if body is None or not session.window.admit(number, 1):
            return
        newest = number >= before
        events.add(CONTROL_RECEIVED, session.index, now, origin, *events.keep(body), newest, session.number)
        in_flight, (top, bare) = session.in_flight, read_acknowledgement(body)
        self._sender.acknowledge(session, top)
        if not bare:
            session.window.owe(now, 1, MAX_ACK_DELAY, events.settings.ack_every)
            self._sender.activate(session)
        all_done = in_flight > 0 and not session.in_flight and not session.queued
        events.wake(not bare or all_done or session.tuning.eager)

    def _receive_blocks(
        self, now: float, session: Session, origin: bytes, packet: memoryview, count: int
    ) -> None:
        events, window, session.period = self._events, session.window, self._events.period
        number, before, body = HEADER.unpack_from(packet)[1], window.top, session.receive_key.open(packet)
        if body is None:
            return
        name, position = divmod(int.from_bytes(body[:NAME_SIZE], "little"), 1 << POSITION_BITS)
        if position + count > 1 << POSITION_BITS or not window.admit(number, count):
            return
        start, end = events.keep(body[NAME_SIZE : NAME_SIZE + count * BLOCK_SIZE])
        newest, stream = number + count > before, [packet[0] & 15, *divmod(name, 1 << STREAM_BITS)]
        last = events.waiting[-1] if events.waiting else []
        if (
            last[:2] == [BLOCKS_RECEIVED, session.index]
            and (last[3], last[5], last[8:11]) == (origin, start, stream)
            and last[11] + (start - last[4]) // BLOCK_SIZE == position
        ):
            last[5:8] = end, last[6] or newest, window.lossy
        else:
            events.add(
                BLOCKS_RECEIVED,
                session.index,
                now,
                origin,
                start,
                end,
                newest,
                window.lossy,
                *stream,
                position,
            )
        session.blocks_received += count
        window.owe(now, count, session.tuning.ack_delay, events.settings.ack_every)
        self._sender.activate(session)
        events.wake(session.blocks_received >= session.tuning.wake_at_blocks)
