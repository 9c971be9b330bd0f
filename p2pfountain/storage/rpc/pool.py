"""A client's sessions with storage nodes."""

from collections import Counter

from p2pfountain.formats.address import Address
from p2pfountain.runtime.tasks import Promise, TaskRunner
from p2pfountain.storage.rpc.remote import Remote
from p2pfountain.storage.rpc.transfer_limit import TransferLimit
from p2pfountain.units import some_of
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.endpoint import Endpoint
from p2pfountain.wire.handshake.hello import Greeting, ShareKeys
from p2pfountain.wire.session import Session

HELLOS = 7  # over 4.4 s; at 20% loss each way, a living node is then missed once in a thousand times
# Calls that begin together repeat their hellos together. On a narrow path the same ones would be dropped each
# time, behind those to dead nodes.
_CALLS_AT_ONCE, _CALL_GAP = 12, 0.1
# Sessions to one address that count as progress until something is verified. A node may restart a few times,
# but one that answers and leaves again and again must not keep an operation alive, and growing, for ever.
_MOST_UNPROVEN_SESSIONS = 4


class ConnectionPool:
    """A pool of sessions to the storage nodes that accept one key.

    `secret` is the cluster key, or a scattered share's id, which allows reading that share.
    """

    def __init__(self, endpoint: Endpoint, tasks: TaskRunner, secret: bytes) -> None:
        self._handshakes, self.tasks, self.keys = endpoint.handshakes, tasks, ShareKeys.of(secret)
        self._limit = TransferLimit(tasks.scope, endpoint.handshakes.profile.buffer)
        self.remotes: list[Remote] = []  # those that have closed too, for their counts
        self._calls: dict[Address, Promise[Remote | None]] = {}
        self._by_identity: dict[bytes, Remote] = {}
        self._to_call: list[Address] = []
        self._unproven = Counter[Address]()  # sessions opened since `confirm_progress`
        self._uncounted: set[Remote] = set()

    def connect(self, address: Address) -> Promise[Remote | None]:
        """The node at `address`, or None if none answers. A node with several addresses is one `Remote`."""
        call = self._calls.get(address)
        if call is None or (call.done and not ((remote := call.result()) and remote.alive)):
            call = self._calls[address] = Promise()
            if not self._to_call:
                self.tasks.start(self._dial())
            self._to_call.append(address)
        return call

    async def _dial(self) -> None:
        tasks = self.tasks
        while self._to_call:
            batch = self._to_call[: max(_CALLS_AT_ONCE, len(self._to_call) // 20)]
            for address in batch:
                self._handshakes.call(tasks.now, self, address, HELLOS)
            if len(batch) < len(self._to_call):
                await tasks.any_of([tasks.start(tasks.all_of([self._calls[at] for at in batch]))], _CALL_GAP)
            del self._to_call[: len(batch)]

    async def connect_any(self, addresses: list[Address]) -> Remote | None:
        """The first node to answer at any of `addresses`."""
        calls = list(map(self.connect, addresses))
        while calls:
            await self.tasks.any_of(calls)
            if remote := next(filter(None, (call.result() for call in calls if call.done)), None):
                return remote
            calls = [call for call in calls if not call.done]
        return None

    @property
    def called(self) -> list[Address]:
        return list(self._calls)

    @property
    def calling(self) -> bool:
        return not all(call.done for call in self._calls.values())

    @property
    def progress(self) -> int:
        """The data packets moved and the answers received, over all nodes."""
        counted = (remote for remote in self.remotes if remote not in self._uncounted)
        return sum(remote.packets_in + remote.packets_out + remote.answers for remote in counted)

    def confirm_progress(self) -> None:
        """Note that new data has been verified, so that the sessions so far were not in vain."""
        self._unproven.clear()
        self._uncounted.clear()

    def greeting(self, theirs: Greeting | None) -> Greeting:
        return {}

    def admits(self, identity: bytes) -> bool:
        return False

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        assert called
        remote = session.listener = Remote(session, called, self._limit)
        if (known := self._by_identity.get(remote.identity)) and known.alive:
            session.close(CloseReason.DUPLICATE)
            remote = known
        else:
            self._by_identity[remote.identity] = remote
            self.remotes.append(remote)
            self._unproven[called] += 1
            if self._unproven[called] > _MOST_UNPROVEN_SESSIONS:
                self._uncounted.add(remote)
        self._calls[called].keep(remote)

    def on_no_answer(self, now: float, address: Address) -> None:
        self._calls[address].keep(None)

    def on_fault(self, now: float, error: Exception) -> None:
        self.tasks.scope.fail(now, error)

    def close(self) -> None:
        self._handshakes.remove(self)
        for remote in self.remotes:
            remote.session.close(CloseReason.LEAVING)


def no_answer(names: list[str]) -> str:
    """The message for nodes that did not answer a call."""
    return (
        f"no answer from {some_of(names)}. A node that is down, or whose --cluster-key is not this key, "
        "stays silent: check the addresses, the nodes and the key."
    )
