"""A node's doors for stored data: one that the cluster key opens, and one for each scattered share's link.

A few requests are worked on at a time, in turn, and each counts until its answer has been delivered. So what
the node holds in memory does not grow with its callers.
"""

from collections import Counter, deque
from typing import Any

from p2pfountain.errors import FountainError
from p2pfountain.runtime.jobs import Job
from p2pfountain.storage.rpc.channel import MAX_BODY, MOST_OFFERS, Courier
from p2pfountain.storage.server.quota import Ledger
from p2pfountain.storage.server.requests import Requests, Work
from p2pfountain.storage.server.shard_store import Shelf
from p2pfountain.storage.server.slots import Slots
from p2pfountain.swarm.host import Host
from p2pfountain.wire.fields import ProtocolError
from p2pfountain.wire.handshake.hello import Greeting, ShareKeys
from p2pfountain.wire.session import Address, Session

AT_WORK, AT_WORK_FOR_ONE = 64, 8  # requests
_LONGEST_REFUSAL = 250  # characters, which fit a message in any script
_ALONE = ("open", "seal")  # these change the session's draft, so nothing of the session runs beside them


class _Attendant(Courier):
    def __init__(self, door: "_Door", session: Session) -> None:
        super().__init__(session)
        self._door, self._depot = door, door.depot
        self._requests = Requests(door.depot.shelf, door.depot.slots, door.share)
        self._queue: deque[tuple[int, list[Any], Work]] = deque()
        self._jobs = self._at_work = 0
        self._alone = self._ended = False

    def longest_body(self, number: int) -> int:
        return 0 if self._door.share else MAX_BODY

    def on_parcel(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        if len(self._queue) >= MOST_OFFERS:
            raise ProtocolError("too many requests")
        self._queue.append((number, head, self._requests.prepare(head, body)))
        self._depot.queue(self)

    @property
    def is_ready(self) -> bool:
        if not self._queue or self._at_work >= AT_WORK_FOR_ONE:
            return False
        return not self._jobs or not (self._alone or self._queue[0][1][0] in _ALONE)

    def begin(self) -> None:
        number, head, work = self._queue.popleft()
        self._jobs, self._at_work, self._alone = self._jobs + 1, self._at_work + 1, head[0] in _ALONE

        def done(now: float, body: bytes | None) -> None:
            if head[0] == "seal":
                self._depot.open_door(head[1])
            elif head[0] == "discard":
                self._depot.close_door(head[1])
            self._answer(number, [0], body or b"")

        def failed(now: float, error: FountainError) -> None:
            self._answer(number, [error.exit_code, str(error)[:_LONGEST_REFUSAL]], b"")

        self._depot.host.jobs.append(Job(self._depot, work, done, failed))

    def _answer(self, number: int, head: list[Any], body: bytes) -> None:
        self._jobs -= 1
        self.send(number, head, body, self._on_sent)
        self._depot.queue(self)
        self._tidy()

    def _on_sent(self) -> None:
        self._at_work -= 1
        self._depot.release(self)

    def on_closed(self, now: float) -> None:
        self._queue.clear()
        super().on_closed(now)
        del self._door.sessions[self.session]
        self._depot.packets_past += Counter(sent=self.packets_out, received=self.packets_in)
        self._ended = True
        self._tidy()

    def _tidy(self) -> None:
        if self._ended and not self._jobs and not self._door.share:
            self._depot.host.jobs.append(Job(self._depot, self._requests.abandon, _ignore, _ignore))


def _ignore(now: float, result: object) -> None:
    pass


class _Door:
    def __init__(self, depot: "Depot", secret: bytes, share: bytes | None) -> None:
        self.depot, self.keys, self.share = depot, ShareKeys.of(secret), share
        self.sessions: dict[Session, _Attendant] = {}
        depot.host.endpoint.lobby.add(self)

    def greeting(self, theirs: Greeting | None) -> Greeting:
        return {}

    def admits(self, identity: bytes) -> bool:
        return True

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        session.listener = self.sessions[session] = _Attendant(self, session)

    def on_no_answer(self, now: float, address: Address) -> None:
        """It makes no calls."""

    def close(self, reason: str) -> None:
        self.depot.host.endpoint.lobby.remove(self)
        for session in self.sessions:
            session.close(reason)


class Depot:
    def __init__(self, host: Host, ledger: Ledger, cluster_key: bytes) -> None:
        self.host, self.ledger, self.shelf, self.slots = host, ledger, Shelf(ledger), Slots(ledger)
        self._front = _Door(self, cluster_key, None)
        self._doors = {share: _Door(self, share, share) for share in self.shelf.ids()}
        self._waiting: dict[_Attendant, None] = {}
        self._at_work = 0
        self.packets_past = Counter[str]()  # of the sessions that have ended

    def packets(self) -> Counter[str]:
        """The data packets "sent" and "received" so far."""
        open_now = [each for door in (self._front, *self._doors.values()) for each in door.sessions.values()]
        return self.packets_past + Counter(
            sent=sum(each.packets_out for each in open_now),
            received=sum(each.packets_in for each in open_now),
        )

    def open_door(self, share: bytes) -> None:
        if share not in self._doors:
            self._doors[share] = _Door(self, share, share)

    def close_door(self, share: bytes) -> None:
        if door := self._doors.pop(share, None):
            door.close("discarded")

    def queue(self, attendant: _Attendant) -> None:
        self._waiting[attendant] = None
        while self._waiting and self._at_work < AT_WORK:
            first = next(iter(self._waiting))
            del self._waiting[first]
            if first.is_ready:
                self._at_work += 1
                first.begin()
                self._waiting[first] = None

    def release(self, attendant: _Attendant) -> None:
        self._at_work -= 1
        self.queue(attendant)

    def close(self) -> None:
        for door in (self._front, *self._doors.values()):
            door.close("stopping")
