"""All the sessions of one node: whom a packet is for, whose timer is due, and whose turn it is to send.

Every call to a listener is made from here, between packets. An exception from a session or its listener
closes that session alone.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from random import Random

from p2pfountain.kernels.packets import ENCODED, FORWARDED, HEADER, NAME_SIZE, PACKET_SIZE
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime.faults import Faults, Part
from p2pfountain.wire.carrier import Route
from p2pfountain.wire.closing import Closed, CloseReason
from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.handshake.hello import HELLO, WELCOME, Profile
from p2pfountain.wire.handshake.table import Acceptor, Arrival, HandshakeTable
from p2pfountain.wire.recovery.pacer import LONGEST_BATCH, Pacer
from p2pfountain.wire.recovery.uplink import Uplink
from p2pfountain.wire.session import CONTROL, Session

_BLOCKS_A_POLL = 640  # then the socket is read again, so that control traffic never waits long
# An upload limit is an average, so time lost to a stall at either end may be made up for.
_LIMIT_SLACK = 0.1
# The coalescing delay grows by the first for each session, up to the second. Under loop lag it may reach the
# third. It is also never more than a quarter of a round trip.
_DELAY_A_SESSION, _LONGEST_DELAY, _LONGEST_LAGGING_DELAY = 0.0015, 0.012, 0.04
_USUAL_LATENESS = 0.0015  # of a timer on an idle machine
_MOST_LOOP_LAG = 4.0
_FEW_SESSIONS = 3  # with more, the queues are ours, and the delay follows the round trip with them included
_HEAD_START = 64  # blocks
_TURN_COST = 16  # what one turn costs the interpreter, in blocks
_CLOSE_COPIES = 2  # a close packet is not acknowledged, so it is sent twice

# Bytes longer than PACKET_SIZE are a batch. They are good only until the next one is asked for.
Transmit = tuple[Route, bytes | memoryview]

_BATCH_BYTES = LONGEST_BATCH * PACKET_SIZE


class Endpoint:
    """Takes datagrams in `handle`, and gives those to send from `poll`, which is next due at `deadline`."""

    def __init__(
        self, now: float, profile: Profile, random: Random, faults: Faults, upload_limit: float | None = None
    ) -> None:
        self._random, self._faults = random, faults
        self.sessions: dict[int, Session] = {}
        self._acceptors: dict[Session, Acceptor] = {}
        self.handshakes = HandshakeTable(profile, random, self.sessions)
        # Called with each new session once it has its listener. A simulation wraps that to misbehave.
        self.on_open: Callable[[Session], None] = lambda session: None
        self.upload_limit = upload_limit  # bytes of UDP payload a second
        self._limiter = Pacer(now, 1.0, _LIMIT_SLACK)
        self._awake: dict[Session, None] = {}
        self._turns: list[tuple[float, int, Session]] = []
        self._served = 0.0
        self._queued: set[Session] = set()
        self._turn_at = math.inf
        self._uplink = Uplink(now, profile.clock_offset)
        self._held_back = 0  # of the sessions next in turn: those that waited for us, not for their path
        # How long the driver may leave the socket and the timers alone, to handle more at each waking.
        self.coalescing_delay = 0.0
        # How late timers fire, as a multiple of the usual. Above 1, work is done in larger, fewer steps.
        self.loop_lag = 1.0
        self._lateness = 0.0
        self._timers: list[tuple[float, int]] = []
        self._batch = memoryview(bytearray(_BATCH_BYTES))
        self._blocks = memoryview(bytearray(_BATCH_BYTES))

    def on_late(self, seconds: float) -> None:
        """The driver woke this long after it had asked to."""
        self._lateness += (min(max(seconds, 0.0), 10 * _USUAL_LATENESS) - self._lateness) / 8
        self.loop_lag = min(max(self._lateness / _USUAL_LATENESS, 1.0), _MOST_LOOP_LAG)

    def handle(self, now: float, route: Route, datagrams: memoryview) -> None:
        """Take one datagram, or several of PACKET_SIZE side by side, of which the last may be shorter."""
        at, end = 0, len(datagrams)
        while end - at >= HEADER.size:
            index, kind = divmod(HEADER.unpack_from(datagrams, at)[0], 256)
            size = min(end - at, PACKET_SIZE)
            try:
                if kind in (ENCODED, FORWARDED) and size == PACKET_SIZE:
                    size = self._batch_size(datagrams[at : at + _BATCH_BYTES])
                    self._handle_batch(now, route, index, datagrams[at : at + size])
                elif kind == CONTROL:
                    self._handle_control(now, route, index, datagrams[at : at + size])
                elif kind == HELLO:
                    self.handshakes.handle_hello(now, route, bytes(datagrams[at : at + size]))
                elif kind == WELCOME:
                    welcome = bytes(datagrams[at : at + size])
                    self._open(now, self.handshakes.handle_welcome(now, index, welcome))
            except Exception as error:
                # The index in a hello is the sender's own, and names no session here.
                self._close_after(error, None if kind == HELLO else self.sessions.get(index))
            at += size

    def _handle_batch(self, now: float, route: Route, index: int, batch: memoryview) -> None:
        session, out = self.sessions.get(index), self._blocks
        if session is None:
            return
        for row, count, kind, _, segment, stream, position in session.handle_batch(now, route, batch, out):
            if session.closed is None:
                at = NAME_SIZE + row * BLOCK_SIZE
                blocks = out[at : at + count * BLOCK_SIZE]
                session.listener.on_blocks(now, kind == FORWARDED, segment, stream, position, blocks)

    def _handle_control(self, now: float, route: Route, index: int, packet: memoryview) -> None:
        session = self.sessions.get(index) or self._open(now, self.handshakes.confirm(now, index, packet))
        if session is None:
            return
        messages = session.handle_control(now, route, packet)
        _report_outcomes(session)
        for message in messages:
            if session.closed is None:
                session.listener.on_message(now, message)

    def _close_after(self, error: Exception, session: Session | None) -> None:
        if isinstance(error, ProtocolError):
            reason, detail = CloseReason.PROTOCOL_ERROR, str(error)
        else:
            self._faults.contain(Part.SESSION, error)
            reason, detail = CloseReason.INTERNAL_ERROR, ""
        if session:
            session.close(reason, detail)

    @staticmethod
    def _batch_size(datagrams: memoryview) -> int:
        """The bytes at the front that are data packets of one session."""
        count = len(datagrams) // PACKET_SIZE
        if count == 1:
            return PACKET_SIZE
        starts = datagrams[: count * PACKET_SIZE].cast("I")[:: PACKET_SIZE // 4].tolist()
        if starts.count(starts[0]) < count:
            count = next(i for i, start in enumerate(starts) if start != starts[0])
        return count * PACKET_SIZE

    def _open(self, now: float, arrival: Arrival | None) -> Session | None:
        if arrival is None:
            return None
        session = Session(
            now,
            arrival.our_index,
            arrival.terms,
            arrival.route,
            arrival.rtt,
            self._random,
            self._awake,
            self._uplink,
            arrival.acceptor,
        )
        self.sessions[session.index] = session
        self._acceptors[session] = arrival.acceptor
        self._awake[session] = None
        arrival.acceptor.on_session(now, session, arrival.called)
        self.on_open(session)
        return session

    def poll(self, now: float) -> Iterator[Transmit]:
        """What to send now."""
        yield from self.handshakes.poll(now)
        while self._timers and self._timers[0][0] <= now:
            at, index = heapq.heappop(self._timers)
            if (session := self.sessions.get(index)) and session.timer == at:
                session.timer = math.inf
                self._awake[session] = None
        many = len(self.sessions) > _FEW_SESSIONS
        delay = min(_DELAY_A_SESSION * len(self.sessions), _LONGEST_DELAY) if self._awake else 0.0
        while self._awake:
            session = next(iter(self._awake))
            sent = session.sent_packets
            delay = min(delay, (sent.rtt if many else sent.controller.min_rtt) / 4)
            try:
                while session.closed is None and (transmit := session.poll_control(now)):
                    yield transmit
                del self._awake[session]
                if session.closed is None:
                    _report_outcomes(session)
                    self._schedule(now, session)
            except Exception as error:
                self._close_after(error, session)
            if session.closed and self.sessions.pop(session.index, None):
                yield from self._remove(now, session, session.closed)
        delay = min(delay * (self.loop_lag if many else 1), _LONGEST_LAGGING_DELAY)
        self.coalescing_delay = self._uplink.coalescing_delay = delay
        if self._turns:
            yield from self._take_turns(now)

    def _remove(self, now: float, session: Session, closed: Closed) -> Iterator[Transmit]:
        acceptor = self._acceptors.pop(session)
        try:
            if not closed.by_peer:
                yield from [(session.route, session.close_packet())] * _CLOSE_COPIES
            session.listener.on_closed(now)
        except Exception as error:  # Whatever the session held may not have been given back.
            acceptor.on_fault(now, error)

    def _schedule(self, now: float, session: Session) -> None:
        if session.has_blocks and session not in self._queued and session.room(now):
            self._queued.add(session)
            # Whoever has had least goes first. A newcomer starts a little behind, so it need not wait.
            session.served = max(session.served, self._served - _HEAD_START)
            heapq.heappush(self._turns, (session.served, session.index, session))
        deadline = session.deadline()
        if deadline < session.timer:
            session.timer = deadline
            heapq.heappush(self._timers, (deadline, session.index))

    def _take_turns(self, now: float) -> Iterator[Transmit]:
        self._turn_at = now
        budget = _BLOCKS_A_POLL
        while self._turns and budget > 0:
            allowed, place = self._uplink.room(now), 0
            if not allowed:
                allowed, place = self._find_reserve()
            if not allowed:
                self._held_back = len(self._turns)
                self._turn_at = math.inf  # until an acknowledgement or a probe makes room
                break
            if self.upload_limit:
                allowed = min(allowed, self._limiter.allowance(now, self.upload_limit / PACKET_SIZE))
                if not allowed:
                    self._held_back = len(self._turns)
                    self._turn_at = self._limiter.ready_at
                    break
            if place:
                _, _, session = self._turns.pop(place)
                heapq.heapify(self._turns)
            else:
                served, _, session = heapq.heappop(self._turns)
                self._served = max(self._served, served)
            self._queued.remove(session)
            if session.closed is None:
                try:
                    count = self._take_turn(now, session, allowed)
                except Exception as error:
                    self._close_after(error, session)
                    continue
                budget -= count + _TURN_COST
                if count:
                    yield session.route, self._batch[: count * PACKET_SIZE]

    def _find_reserve(self) -> tuple[int, int]:
        """How many packets may go although the window is full, and the place of their turn in the queue."""
        turns, reserve = self._turns, self._uplink.reserve
        groups = set(filter(reserve, {session.group for _, _, session in turns}))
        places = [place for place, turn in enumerate(turns) if turn[2].group in groups] if groups else []
        if not places:
            return 0, 0
        place = min(places, key=turns.__getitem__)
        return reserve(turns[place][2].group), place

    def _take_turn(self, now: float, session: Session, allowed: int) -> int:
        """Fill the batch with up to `allowed` of the session's data packets, and say how many."""
        room = session.room(now)
        if allowed < room or self._held_back:
            session.sent_packets.controller.on_idle()
            self._held_back = max(self._held_back - 1, 0)
        room = min(room, allowed)
        count = session.seal_batch(now, self._batch, session.listener.fill(now, self._batch, room), room)
        session.served += count
        if self.upload_limit:
            self._limiter.spend(count)
        self._schedule(now, session)
        return count

    def deadline(self) -> float:
        """When `poll` next has work. It may be in the past."""
        if self._awake:
            return -math.inf
        return min(
            self.handshakes.deadline(),
            self._timers[0][0] if self._timers else math.inf,
            self._turn_at if self._turns else math.inf,
        )


def _report_outcomes(session: Session) -> None:
    """Tell those who supplied blocks which have been delivered or lost."""
    sent = session.sent_packets
    if sent.outcomes:
        outcomes, sent.outcomes = sent.outcomes, []
        for sender, position, delivered, lost in outcomes:
            sender.settle(position, delivered, lost)
