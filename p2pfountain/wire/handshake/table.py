"""Handshakes in progress, ours and theirs.

A hello without the share's key gets no reply and leaves no trace. A true one gets one welcome, and
becomes a session only when the next packet proves that the welcome arrived.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from random import Random
from typing import NamedTuple, Protocol

from p2pfountain.formats.address import Address
from p2pfountain.kernels.packets import CONTROL
from p2pfountain.wire.carrier import UDP, Route
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import ProtocolError, pack
from p2pfountain.wire.handshake.hello import (
    HELLO_HEADER,
    HELLO_SIZE,
    INDEX_BITS,
    Answerer,
    Caller,
    Greeting,
    Profile,
    ShareKeys,
)
from p2pfountain.wire.handshake.noise import HandshakeError
from p2pfountain.wire.pause import Pause
from p2pfountain.wire.session import Session
from p2pfountain.wire.terms import Terms

HANDSHAKES_A_SECOND = 2000
# Each key gets this many in a second even beyond that, so that the holders of one cannot shut out the others.
RESERVED_HANDSHAKES = 4
# Of all shares, counting callers that are only referred on. Our own calls may go beyond it, so that
# callers cannot keep a fetch from its sources.
MOST_SESSIONS = 8192
_MOST_ANSWERED = 4096
_ANSWER_LIFETIME = 10.0
_REMEMBERED_HELLOS = 16384
_FIRST_RETRY, _RETRY_GROWTH, _LONGEST_RETRY = 0.15, 1.4, 1.0


class Acceptor(Protocol):
    """Whoever sessions are opened for, under one key: a share, or a user of stored data."""

    keys: ShareKeys

    def greeting(self, theirs: Greeting | None) -> Greeting:
        """What to say in a hello, or in the welcome for a hello that said `theirs`."""

    def admits(self, identity: bytes) -> bool: ...
    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        """Set the session's listener. `called` is the address that we called, if we did."""

    def on_no_answer(self, now: float, address: Address) -> None: ...
    def on_fault(self, now: float, error: Exception) -> None:
        """`on_no_answer`, or the `on_closed` of one of its listeners, raised `error`."""


class Arrival(NamedTuple):
    """A finished handshake, from which the endpoint makes a session."""

    acceptor: Acceptor
    our_index: int
    terms: Terms
    route: Route
    rtt: float
    called: Address | None


@dataclass(slots=True)
class _Call:
    acceptor: Acceptor
    caller: Caller
    route: Route
    began: float
    tries: int
    next_at: float
    sent: int = 0  # hellos, of the `tries`
    wait: float = _FIRST_RETRY


class _Answer(NamedTuple):
    acceptor: Acceptor | None  # None once it has been removed
    terms: Terms
    route: Route
    welcome: bytes
    at: float


class HandshakeTable:
    """The acceptors of one node, and their handshakes. `taken` has the indexes of the open sessions."""

    def __init__(self, profile: Profile, random: Random, taken: Collection[int]) -> None:
        self.profile, self._random, self._taken = profile, random, taken
        self._acceptors: dict[bytes, Acceptor] = {}
        self._calls: dict[int, _Call] = {}
        self._answers: dict[int, _Answer] = {}
        self._hellos: dict[bytes, int] = {}  # by ephemeral key: the index that answered it
        self._replies: dict[int, tuple[Route, bytes]] = {}  # by index, so that copies of a hello add none
        self._call_at = math.inf
        self._second, self._handshakes = 0, 0
        self._handshakes_by_key: Counter[bytes] = Counter()

    def add(self, acceptor: Acceptor) -> None:
        self._acceptors[acceptor.keys.selector] = acceptor

    def remove(self, acceptor: Acceptor) -> None:
        """Stop answering for `acceptor`, and end its handshakes, also if it only made calls."""
        if self._acceptors.get(acceptor.keys.selector) is acceptor:
            del self._acceptors[acceptor.keys.selector]
        self._calls = {index: call for index, call in self._calls.items() if call.acceptor is not acceptor}
        self._answers = {
            index: answer._replace(acceptor=None) if answer.acceptor is acceptor else answer
            for index, answer in self._answers.items()
        }

    def _new_index(self) -> int:
        while True:
            index = self._random.getrandbits(INDEX_BITS)
            if index not in self._taken and index not in self._calls and index not in self._answers:
                return index

    def call(self, now: float, acceptor: Acceptor, address: Address, tries: int, carrier: str = UDP) -> None:
        """Send up to `tries` hellos. The acceptor then gets `on_session` or `on_no_answer`."""
        index = self._new_index()
        caller = Caller(self.profile, acceptor.keys, index, acceptor.greeting(None), self._random)
        self._calls[index] = _Call(acceptor, caller, Route(address, carrier=carrier), now, tries, now)
        self._call_at = now

    def on_pause(self, now: float, pause: Pause) -> None:
        """Keep a pause out of the calls' waits, and out of the first round trip of their sessions."""
        for index, call in list(self._calls.items()):
            if pause.is_long:  # The peer would take the same hello for a replay by now.
                del self._calls[index]
                self.call(now, call.acceptor, call.route.address, call.tries, call.route.carrier)
            else:
                call.began += pause.frozen
                call.next_at += pause.frozen
        self._answers = {
            index: answer._replace(at=answer.at + pause.frozen) for index, answer in self._answers.items()
        }

    def handle_welcome(self, now: float, index: int, packet: bytes) -> Arrival | None:
        call = self._calls.get(index)
        if call is None:
            return None
        try:
            terms = call.caller.finish(packet)
        except (HandshakeError, ProtocolError):
            return None
        del self._calls[index]
        return Arrival(call.acceptor, index, terms, call.route, now - call.began, call.route.address)

    def handle_hello(self, now: float, route: Route, packet: bytes) -> None:
        acceptor = (
            self._acceptors.get(HELLO_HEADER.unpack_from(packet)[1]) if len(packet) >= HELLO_SIZE else None
        )
        if acceptor is None:
            return
        ephemeral = packet[HELLO_HEADER.size : HELLO_HEADER.size + 32]
        index = self._hellos.get(ephemeral)
        answer = None if index is None else self._answers.get(index)
        # The welcome may have been lost. From anywhere else, or later, a known hello is a replay.
        if index is not None and not (
            answer and answer.route.remote == route.remote and now < answer.at + _ANSWER_LIFETIME
        ):
            return
        try:
            answerer = Answerer(acceptor.keys, packet)
        except (HandshakeError, ProtocolError):
            return
        if index is not None and answer:
            self._replies[index] = route, answer.welcome
        elif self._admits(acceptor, answerer.identity) and self._has_room(now, acceptor.keys.selector):
            # Noted first, so that a hello which fails below cannot be paid for again and again.
            index = self._hellos[ephemeral] = self._new_index()
            try:
                greeting = acceptor.greeting(answerer.greeting)
                terms, welcome = answerer.finish(self.profile, index, greeting, self._random)
            except HandshakeError:
                return
            self._answers[index] = _Answer(acceptor, terms, route, welcome, now)
            self._replies[index] = route, welcome

    def _admits(self, acceptor: Acceptor, identity: bytes) -> bool:
        return len(self._taken) < MOST_SESSIONS and acceptor.admits(identity)

    def _has_room(self, now: float, selector: bytes) -> bool:
        if int(now) != self._second:
            self._second, self._handshakes = int(now), 0
            self._handshakes_by_key.clear()
        self._handshakes += 1
        self._handshakes_by_key[selector] += 1
        if self._handshakes > HANDSHAKES_A_SECOND and self._handshakes_by_key[selector] > RESERVED_HANDSHAKES:
            return False
        while self._answers:
            index, oldest = next(iter(self._answers.items()))
            if len(self._answers) < _MOST_ANSWERED and now < oldest.at + _ANSWER_LIFETIME:
                break
            del self._answers[index]
        if len(self._hellos) >= _REMEMBERED_HELLOS:
            del self._hellos[next(iter(self._hellos))]
        return True

    def confirm(self, now: float, index: int, packet: bytes) -> Arrival | None:
        """The session that `packet` is the first of, if it is authentic."""
        answer = self._answers.get(index)
        if answer is None or answer.terms.receive_key.open(memoryview(packet)) is None:
            return None
        del self._answers[index]
        if answer.acceptor is None:
            # The caller has its end of the session, and would wait for that to expire before calling again.
            terms, farewell = answer.terms, pack({"close": CloseReason.LEAVING.value})
            self._replies[index] = answer.route, terms.send_key.seal(CONTROL, terms.their_index, 0, farewell)
            return None
        # Many hellos may have been welcomed while there was room for one.
        if not self._admits(answer.acceptor, answer.terms.identity):
            return None
        return Arrival(answer.acceptor, index, answer.terms, answer.route, now - answer.at, None)

    def poll(self, now: float) -> Iterator[tuple[Route, bytes]]:
        while self._replies:
            yield self._replies.popitem()[1]
        if now < self._call_at:
            return
        for index, call in list(self._calls.items()):
            if now >= call.next_at and call.sent < call.tries:
                call.sent += 1
                # After the last hello, even a distant peer has time to answer.
                call.next_at = now + (call.wait if call.sent < call.tries else 2 * _LONGEST_RETRY)
                call.wait = min(call.wait * _RETRY_GROWTH, _LONGEST_RETRY)
                yield call.route, call.caller.hello
            elif now >= call.next_at:
                self._calls.pop(index, None)  # A fault may have removed its acceptor since the loop began.
                try:
                    call.acceptor.on_no_answer(now, call.route.address)
                except Exception as error:
                    call.acceptor.on_fault(now, error)
        self._call_at = min((call.next_at for call in self._calls.values()), default=math.inf)

    def deadline(self) -> float:
        return -math.inf if self._replies else self._call_at
