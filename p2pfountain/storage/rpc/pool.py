"""A client's side of the storage protocol: reaching nodes, and asking them things."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from p2pfountain.errors import FountainError, InputError, NoProgressError, StorageError
from p2pfountain.formats.address import join_address
from p2pfountain.formats.manifest import Buffer
from p2pfountain.formats.text import printable
from p2pfountain.runtime.tasks import Crew, Promise
from p2pfountain.storage.rpc.channel import MAX_BODY, NUMBERS, Courier
from p2pfountain.storage.rpc.transfer_limit import Turns
from p2pfountain.wire.fields import ProtocolError, items, natural, typed
from p2pfountain.wire.handshake.hello import Greeting, ShareKeys
from p2pfountain.wire.session import Address, Session

T = TypeVar("T")
HELLOS = 7  # over 4.4 s; at 20% loss each way, a living node is then missed once in a thousand times
# Calls that begin together repeat their hellos together. On a narrow path the same ones would be dropped each
# time, behind those to dead nodes.
_CALLS_AT_ONCE, _CALL_GAP = 12, 0.1


class _Question(NamedTuple):
    promise: Promise[Any]
    read: Callable[[memoryview], Any]
    longest: int


def nothing(body: memoryview) -> None:
    """Reads an answer that only says that it is done."""


class Remote(Courier):
    """One node."""

    def __init__(self, session: Session, address: Address, turns: Turns) -> None:
        super().__init__(session, turns)
        self.address, self.identity = address, session.terms.identity
        self.answers = 0  # refusals are not counted, or asking again would pass for progress
        self._questions: dict[int, _Question] = {}
        self._number = 0

    def __str__(self) -> str:
        return join_address(*self.address)

    @property
    def alive(self) -> bool:
        return self.session.closed is None

    @property
    def load(self) -> int:
        """The bytes that it owes us, at most."""
        return sum(question.longest for question in self._questions.values())

    def ask(
        self, read: Callable[[memoryview], T], *head: object, body: Buffer = b"", longest: int = MAX_BODY
    ) -> Promise[T]:
        """`read` takes the answer's body, and raises ProtocolError if it is malformed."""
        promise = Promise[T]()
        if not self.alive:
            promise.fail(self._gone())
            return promise
        while self._number in self._questions:
            self._number = (self._number + 1) % NUMBERS
        self._questions[self._number] = _Question(promise, read, longest)
        self.send(self._number, list(head), body)
        self._number = (self._number + 1) % NUMBERS
        return promise

    def longest_body(self, number: int) -> int:
        return question.longest if (question := self._questions.get(number)) else 0

    def on_parcel(self, now: float, number: int, head: list[Any], body: memoryview) -> None:
        if (question := self._questions.get(number)) is None:
            raise ProtocolError("an answer to no question")
        if code := natural(items(head, 1)[0]):
            kind = InputError if code == InputError.exit_code else StorageError
            question.promise.fail(kind(f"the node {self} says: {printable(typed(items(head, 2)[1], str))}"))
        else:
            question.promise.keep(question.read(body))
            self.answers += 1
        del self._questions[number]

    def on_closed(self, now: float) -> None:
        super().on_closed(now)
        questions, self._questions = self._questions, {}
        for question in questions.values():
            question.promise.fail(self._gone())

    def _gone(self) -> FountainError:
        reason = self.session.closed or ""
        cause = f"left ({printable(reason[:80])})" if reason != "expired" else "stopped answering"
        return NoProgressError(f"the node {self} {cause}.")


class Circle:
    """The nodes that one key opens."""

    def __init__(self, crew: Crew, secret: bytes) -> None:
        """`secret` is a scattered share's id, which allows reading it, or the cluster key."""
        self.crew, self.keys = crew, ShareKeys.of(secret)
        self._turns = Turns(crew.host)
        self.met: list[Remote] = []
        self._calls: dict[Address, Promise[Remote | None]] = {}
        self._by_identity: dict[bytes, Remote] = {}
        self._to_call: list[Address] = []

    def reach(self, address: Address) -> Promise[Remote | None]:
        """The node there, or None if none answers. A node with several addresses is one `Remote`."""
        call = self._calls.get(address)
        if call is None or (call.done and not ((remote := call.result()) and remote.alive)):
            call = self._calls[address] = Promise()
            if not self._to_call:
                self.crew.start(self._dial())
            self._to_call.append(address)
        return call

    async def _dial(self) -> None:
        crew = self.crew
        while self._to_call:
            batch = self._to_call[: max(_CALLS_AT_ONCE, len(self._to_call) // 20)]
            for address in batch:
                crew.host.endpoint.lobby.call(crew.now, self, address, HELLOS)
            if len(batch) < len(self._to_call):
                await crew.any_of([crew.start(crew.all_of([self._calls[at] for at in batch]))], _CALL_GAP)
            del self._to_call[: len(batch)]

    async def reach_any(self, addresses: list[Address]) -> Remote | None:
        calls = list(map(self.reach, addresses))
        while calls:
            await self.crew.any_of(calls)
            if remote := next(filter(None, (call.result() for call in calls if call.done)), None):
                return remote
            calls = [call for call in calls if not call.done]
        return None

    @property
    def calling(self) -> bool:
        return not all(call.done for call in self._calls.values())

    @property
    def advance(self) -> int:
        """Grows while any node gives or takes anything."""
        return sum(remote.packets_in + remote.packets_out + remote.answers for remote in self.met)

    def greeting(self, theirs: Greeting | None) -> Greeting:
        return {}

    def admits(self, identity: bytes) -> bool:
        return False

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        assert called
        remote = session.listener = Remote(session, called, self._turns)
        if (known := self._by_identity.get(remote.identity)) and known.alive:
            session.close("duplicate")
            remote = known
        else:
            self._by_identity[remote.identity] = remote
            self.met.append(remote)
        self._calls[called].keep(remote)

    def on_no_answer(self, now: float, address: Address) -> None:
        self._calls[address].keep(None)

    def close(self) -> None:
        self.crew.host.endpoint.lobby.remove(self)
        for remote in self.met:
            remote.session.close("leaving")


def some_of(names: list[str]) -> str:
    """The first few, for a message."""
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if names[4:] else "")


def no_answer(names: list[str]) -> str:
    return (
        f"no answer from {some_of(names)}. A node that is down, or whose --cluster-key is not this key, "
        "stays silent: check the addresses, the nodes and the key."
    )
