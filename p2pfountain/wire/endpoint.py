"""All the sessions behind one socket: who a packet is for, whose timer is due, whose turn it is to send."""

import heapq
import math
from collections.abc import Iterator
from random import Random

from p2pfountain.kernels.packets import HEADER, MINTED, PACKET_SIZE, RELAYED
from p2pfountain.wire.handshake.hello import HELLO, WELCOME, Profile
from p2pfountain.wire.handshake.table import Arrival, Lobby
from p2pfountain.wire.recovery.pacer import LONGEST_TRAIN, Pacer
from p2pfountain.wire.recovery.uplink import Uplink
from p2pfountain.wire.session import CONTROL, Route, Session

_BLOCKS_A_POLL = 640  # then the socket is read again, so that control traffic never waits long
# An upload limit is an average, so time lost to a stall at either end may be made up for.
_LIMIT_SLACK = 0.1
_SHORTEST_NAP, _LONGEST_NAP = 0.0015, 0.012
_USUAL_LATENESS, _MOST_STRAIN, _LONGEST_STRAINED_NAP = 0.0015, 4.0, 0.04
_HEAD_START = 64  # blocks
_TURN_COST = 16  # blocks
_FAREWELLS = 2  # a farewell is not acknowledged, so it is sent twice

# Bytes longer than PACKET_SIZE are a train. They are good only until the next one is asked for.
Transmit = tuple[Route, bytes | memoryview]

_TRAIN_BYTES = LONGEST_TRAIN * PACKET_SIZE


class Endpoint:
    def __init__(
        self, now: float, profile: Profile, random: Random, upload_limit: float | None = None
    ) -> None:
        self._random = random
        self.sessions: dict[int, Session] = {}
        self.lobby = Lobby(profile, random, self.sessions)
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
        self.nap = 0.0
        self.strain = 1.0  # above 1 when the processor is short, to do the same work in larger, fewer steps
        self._lateness = 0.0
        self._timers: list[tuple[float, int]] = []
        self._train = memoryview(bytearray(_TRAIN_BYTES))
        self._blocks = memoryview(bytearray(_TRAIN_BYTES))

    def on_late(self, seconds: float) -> None:
        """The driver woke this long after it had asked to."""
        self._lateness += (min(max(seconds, 0.0), 10 * _USUAL_LATENESS) - self._lateness) / 8
        self.strain = min(max(self._lateness / _USUAL_LATENESS, 1.0), _MOST_STRAIN)

    def handle(self, now: float, route: Route, datagrams: memoryview) -> None:
        """Take one datagram, or several of PACKET_SIZE side by side, of which the last may be shorter."""
        at, end = 0, len(datagrams)
        while end - at >= HEADER.size:
            index, kind = divmod(HEADER.unpack_from(datagrams, at)[0], 256)
            size = min(end - at, PACKET_SIZE)
            if kind in (MINTED, RELAYED) and size == PACKET_SIZE:
                size = self._train_size(datagrams[at : at + _TRAIN_BYTES])
                if session := self.sessions.get(index):
                    session.handle_train(now, route, datagrams[at : at + size], self._blocks)
            elif kind == CONTROL:
                packet = datagrams[at : at + size]
                if session := self.sessions.get(index) or self._open(
                    now, self.lobby.confirm(now, index, packet)
                ):
                    session.handle_control(now, route, packet)
            elif kind == HELLO:
                self.lobby.handle_hello(now, route, bytes(datagrams[at : at + size]))
            elif kind == WELCOME:
                self._open(now, self.lobby.handle_welcome(now, index, bytes(datagrams[at : at + size])))
            at += size

    @staticmethod
    def _train_size(datagrams: memoryview) -> int:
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
        )
        self.sessions[session.index] = session
        self._awake[session] = None
        arrival.door.on_session(now, session, arrival.called)
        return session

    def poll(self, now: float) -> Iterator[Transmit]:
        """What to send now."""
        yield from self.lobby.poll(now)
        while self._timers and self._timers[0][0] <= now:
            at, index = heapq.heappop(self._timers)
            if (session := self.sessions.get(index)) and session.timer == at:
                session.timer = math.inf
                self._awake[session] = None
        crowd = len(self.sessions) > 3
        nap = min(_SHORTEST_NAP * len(self.sessions), _LONGEST_NAP) if self._awake else 0.0
        while self._awake:
            session = next(iter(self._awake))
            nap = min(nap, (session.flight.rtt if crowd else session.flight.controller.min_rtt) / 4)
            while session.closed is None and (transmit := session.poll_control(now)):
                yield transmit
            del self._awake[session]
            if session.closed is None:
                self._schedule(now, session)
            elif self.sessions.pop(session.index, None):
                if not session.closed_by_peer:
                    yield from [(session.route, session.farewell())] * _FAREWELLS
                session.listener.on_closed(now)
        self.nap = self._uplink.nap = nap and min(nap * (self.strain if crowd else 1), _LONGEST_STRAINED_NAP)
        if self._turns:
            yield from self._take_turns(now)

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
            allowed = self._uplink.room(now)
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
            served, _, session = heapq.heappop(self._turns)
            self._served = max(self._served, served)
            self._queued.remove(session)
            if session.closed is None:
                room = session.room(now)
                if allowed < room or self._held_back:
                    session.flight.controller.on_idle()
                    self._held_back = max(self._held_back - 1, 0)
                count = session.poll_train(now, self._train, min(room, allowed))
                session.served += count
                if self.upload_limit:
                    self._limiter.spend(count)
                self._schedule(now, session)
                budget -= count + _TURN_COST
                if count:
                    yield session.route, self._train[: count * PACKET_SIZE]

    def deadline(self) -> float:
        """When `poll` next has work. It may be in the past."""
        if self._awake:
            return -math.inf
        return min(
            self.lobby.deadline(),
            self._timers[0][0] if self._timers else math.inf,
            self._turn_at if self._turns else math.inf,
        )
