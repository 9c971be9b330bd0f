"""A client's session with one storage node."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError
from p2pfountain.formats.address import Address, join_address
from p2pfountain.formats.manifest import Buffer
from p2pfountain.formats.text import printable
from p2pfountain.runtime.tasks import Promise
from p2pfountain.storage.rpc.channel import MAX_BODY, NUMBERS, RECEIVE_ROOM, Channel, Incoming, Outgoing
from p2pfountain.storage.rpc.transfer_limit import TransferLimit
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import ProtocolError, items, natural, typed
from p2pfountain.wire.session import Session

T = TypeVar("T")


class _Pending(NamedTuple):
    """A request that awaits its answer."""

    promise: Promise[Any]
    parse: Callable[[memoryview], Any]
    longest: int


def no_body(body: memoryview) -> None:
    """The parser for an answer that only reports success."""


class Remote(Channel):
    """Sends requests to one node, and matches its answers to them."""

    def __init__(self, session: Session, address: Address, limit: TransferLimit) -> None:
        super().__init__(session)
        self.address, self.identity, self._limit = address, session.terms.identity, limit
        self.answers = 0  # refusals are not counted, or asking again would pass for progress
        self._pending: dict[int, _Pending] = {}
        self._number = 0

    def __str__(self) -> str:
        return join_address(*self.address)

    @property
    def alive(self) -> bool:
        return self.session.closed is None

    @property
    def load(self) -> int:
        """The most bytes that the awaited answers can have."""
        return sum(pending.longest for pending in self._pending.values())

    def ask(
        self, parse: Callable[[memoryview], T], *head: object, body: Buffer = b"", longest: int = MAX_BODY
    ) -> Promise[T]:
        """Send a request. `parse` takes the answer's body, and raises ProtocolError if it is malformed."""
        promise = Promise[T]()
        if not self.alive:
            promise.fail(self._closed_error())
            return promise
        while self._number in self._pending or self._number in self._outgoing:
            self._number = (self._number + 1) % NUMBERS
        self._pending[self._number] = _Pending(promise, parse, longest)
        self.send(self._number, list(head), body)
        self._number = (self._number + 1) % NUMBERS
        return promise

    def longest_body(self, number: int) -> int:
        return pending.longest if (pending := self._pending.get(number)) else 0

    def on_offer(self, now: float) -> None:
        self._accept_offers()

    def _accept_offers(self) -> None:
        held = self.incoming_bytes
        while self.offers and (not held or held + self.offers[0].size <= RECEIVE_ROOM):
            body = self.accept_offer()
            held += len(body.data)
            self._within_limit(body, partial(self.take, body))

    def on_taken(self, body: Outgoing) -> None:
        self._within_limit(body, partial(self.start_sending, body))

    def _within_limit(self, body: Incoming | Outgoing, begin: Callable[[], None]) -> None:
        self._limit.queue(body, self.session.sent_packets.controller.min_rtt, begin)

    def on_progress(self, body: Incoming | Outgoing, packets: int) -> None:
        self._limit.packets += packets
        if not body.left:
            self._limit.end(body)
            self._accept_offers()

    def on_received(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        if (pending := self._pending.get(number)) is None:
            raise ProtocolError("an answer to no request")
        if code := natural(items(head, 1)[0]):
            kind = InputError if code == InputError.exit_code else StorageError
            pending.promise.fail(kind(f"the node {self} says: {printable(typed(items(head, 2)[1], str))}"))
        else:
            pending.promise.keep(pending.parse(body))
            self.answers += 1
        del self._pending[number]

    def on_closed(self, now: float) -> None:
        super().on_closed(now)
        unanswered, self._pending = self._pending, {}
        for pending in unanswered.values():
            pending.promise.fail(self._closed_error())

    def _closed_error(self) -> FountainError:
        closed = self.session.closed
        if closed is None or closed.reason is CloseReason.EXPIRED:
            return NoProgressError(f"the node {self} stopped answering.")
        return NoProgressError(f"the node {self} left ({printable(str(closed)[:80])}).")
