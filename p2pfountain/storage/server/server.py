"""A storage node's server: it accepts sessions under the cluster key, and under each stored share's link.

The two kinds of session are separate tiers, each with its own permits, queue of jobs and limit on
sessions. So a request under the cluster key never waits for what the holders of links have taken of these.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

from p2pfountain.errors import FountainError
from p2pfountain.formats.address import Address
from p2pfountain.runtime.faults import Part
from p2pfountain.runtime.scope import Runtime, Scope
from p2pfountain.storage.heap import keep_freed
from p2pfountain.storage.server.connection import Connection, Resources
from p2pfountain.storage.server.quota import Quota
from p2pfountain.storage.server.requests import Action, Requests
from p2pfountain.storage.server.scheduler import Scheduler
from p2pfountain.storage.server.shard_store import ShardStore
from p2pfountain.storage.server.slots import SlotStore
from p2pfountain.storage.server.uploads import UploadMemory
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.endpoint import Endpoint
from p2pfountain.wire.handshake.hello import Greeting, ShareKeys
from p2pfountain.wire.session import Session

# Together they stay well below the endpoint's limit, so that neither tier can keep the other from connecting.
MOST_KEY_SESSIONS = 4096  # every producer of the largest plan
MOST_LINK_SESSIONS = 1024
_KEPT_FREE = 16 << 20  # bytes: the pieces that one client has on their way, in a cluster of ten


class Tier:
    """The sessions under the cluster key, or those under all links, and what they share."""

    def __init__(self, runtime: Runtime, most_sessions: int, on_done: Callable[[Action], None]) -> None:
        self._runtime, self._most_sessions, self._on_done = runtime, most_sessions, on_done
        self.connections: dict[Connection, None] = {}
        self._past_packets = Counter[str]()  # of the sessions that have ended
        self.shared = self._new_resources()

    def _new_resources(self) -> Resources:
        scope = Scope(self._runtime, Part.REQUEST, self._on_fault)
        # The timers have a scope of their own, so that after a fault in one the jobs that clean up still run.
        jobs = Scope(self._runtime, Part.REQUEST, self._on_fault)
        return Resources(self._runtime, jobs, Scheduler(scope), UploadMemory(scope), self._on_done)

    def _on_fault(self, now: float, error: FountainError) -> None:
        """Something that the sessions share has failed. They end, and later ones start afresh."""
        self.shared = self._new_resources()
        for connection in self.connections:
            connection.session.close(CloseReason.INTERNAL_ERROR)

    def add(self, now: float, session: Session, requests: Requests) -> None:
        if len(self.connections) >= self._most_sessions:
            self._make_room()
        connection = session.listener = Connection(now, session, requests, self.shared, self._remove)
        self.connections[connection] = None

    def _make_room(self) -> None:
        """Close the longest idle session of the host that has most, under the link that has most.

        Refusing the newcomer instead would let whoever came first keep everyone else out.
        """
        still_open = [connection for connection in self.connections if connection.session.closed is None]
        if len(still_open) >= self._most_sessions:
            counts = Counter(group for connection in still_open for group in connection.groups)
            chosen = max(
                still_open, key=lambda each: ([counts[group] for group in each.groups], -each.active_at)
            )
            chosen.session.close(CloseReason.FULL)

    def _remove(self, connection: Connection) -> None:
        if connection in self.connections:
            del self.connections[connection]
            self._past_packets.update(sent=connection.packets_out, received=connection.packets_in)

    def packets(self) -> Counter[str]:
        return self._past_packets + Counter(
            sent=sum(connection.packets_out for connection in self.connections),
            received=sum(connection.packets_in for connection in self.connections),
        )


class _Acceptor:
    """Accepts the sessions under one secret into a tier."""

    def __init__(self, secret: bytes, tier: Tier, new_requests: Callable[[], Requests]) -> None:
        self.keys, self._tier, self._new_requests = ShareKeys.of(secret), tier, new_requests

    def greeting(self, theirs: Greeting | None) -> Greeting:
        return {}

    def admits(self, identity: bytes) -> bool:
        return True

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        self._tier.add(now, session, self._new_requests())

    def on_no_answer(self, now: float, address: Address) -> None:
        """A server makes no calls."""

    def on_fault(self, now: float, error: Exception) -> None:
        faults = self._tier.shared.runtime.faults
        faults.contain(Part.SESSION, error)
        for connection in [each for each in self._tier.connections if each.session.closed]:
            try:
                connection.release(now)
            except Exception as further:
                faults.contain(Part.SESSION, further)
                self._tier.connections.pop(connection, None)


class StorageServer:
    """Serves the files in `quota` on `endpoint`, until `close`."""

    def __init__(self, endpoint: Endpoint, runtime: Runtime, quota: Quota, cluster_key: bytes) -> None:
        keep_freed(_KEPT_FREE)
        self._handshakes = endpoint.handshakes
        self.quota, self.store, self.slots = quota, ShardStore(quota), SlotStore(quota)
        self.key_tier = Tier(runtime, MOST_KEY_SESSIONS, self._on_done)
        self.link_tier = Tier(runtime, MOST_LINK_SESSIONS, self._on_done)
        self._acceptors: dict[bytes | None, _Acceptor] = {}  # by share, and None for the cluster key
        self._closed = False
        self._accept(None, cluster_key, self.key_tier)
        for share in self.store.ids():
            self._accept(share, share, self.link_tier)

    def packets(self) -> Counter[str]:
        """The data packets "sent" and "received" so far."""
        return self.key_tier.packets() + self.link_tier.packets()

    def _accept(self, share: bytes | None, secret: bytes, tier: Tier) -> None:
        if share not in self._acceptors and not self._closed:
            self._acceptors[share] = _Acceptor(secret, tier, partial(Requests, self.store, self.slots, share))
            self._handshakes.add(self._acceptors[share])

    def _on_done(self, action: Action) -> None:
        if action.stores:
            self._accept(action.stores, action.stores, self.link_tier)
        elif action.discards and (acceptor := self._acceptors.pop(action.discards, None)):
            self._handshakes.remove(acceptor)
            for connection in self.link_tier.connections:
                if connection.share == action.discards:
                    connection.session.close(CloseReason.DISCARDED)

    def close(self) -> None:
        """Accept no more sessions, and end those that are open."""
        self._closed = True
        while self._acceptors:
            self._handshakes.remove(self._acceptors.popitem()[1])
        for connection in (*self.key_tier.connections, *self.link_tier.connections):
            connection.session.close(CloseReason.STOPPING)
