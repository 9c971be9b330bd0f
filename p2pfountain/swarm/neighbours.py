"""Which peers to keep: whom to call, whom to tell of whom, whom to let go, and whom to refuse."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from p2pfountain.errors import NoProgressError
from p2pfountain.formats.address import join_address
from p2pfountain.swarm import hearsay, messages
from p2pfountain.swarm.peer import Peer
from p2pfountain.wire.session import Address, Session

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

log = logging.getLogger("p2pfountain")
K = TypeVar("K")
V = TypeVar("V")

MOST_PEERS = 2048  # of one share, counting those let in because they can reach nobody else
_SEEDER_PEERS, _FETCHER_PEERS = 256, 24  # beyond these, a caller is only given addresses
_WANTED = 6  # a random graph of this degree is all but sure to stay connected under churn
_NAMED_TRIES, _LEARNED_TRIES = 10, 3
_CALL_BACK, _CALL_BACK_WHEN_FULL = 0.5, 10.0
_RETRY_KNOWN, _RETRY_SILENT = 5.0, 600.0
_RETRY_FOUND = 20.0  # no peer named it, so no peer can make us pester it
_MOST_LEADS, _MOST_REMEMBERED, _MOST_PASSERS = 64, 2048, 32
_PROMPT = 0.3  # a call unanswered for this long no longer stands in for a neighbour
_REFRESH, _HUNGER = 10.0, 1.0
FULL = "full"


@dataclass(slots=True)
class _Contact:
    call_at: float = 0.0
    identity: bytes | None = None  # who answered there last


def _remember(table: dict[K, V], key: K, value: V, most: int) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]


class Neighbours:
    def __init__(self, share: "Share") -> None:
        self._share, self._random = share, share.host.random
        self._named: dict[Address, _Contact] = {}
        self._leads: dict[Address, bytes | None] = {}  # learned and not called yet, with who told us
        self._tellers: dict[Address, bytes] = {}  # of those being called, until we ask for an introduction
        self._calling: dict[Address, float] = {}  # since when
        self._called: dict[Address, float] = {}  # when each may be called again
        self._passers: dict[Address, None] = {}  # finished, or referred on: still worth telling others of
        self._banned: dict[bytes | Address, None] = {}
        self.liars: dict[Address, None] = {}
        self.answered = False
        self._referred = False
        self._refreshed_at = math.inf
        self._extra = 0  # calls to make although there are enough neighbours

    def name(self, addresses: Iterable[Address]) -> None:
        """Addresses that the user gave. They are called for as long as the fetch lasts."""
        for address in addresses:
            self._named.setdefault(address, _Contact())

    def unname(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._named.pop(address, None)

    def recall(self, addresses: Iterable[Address], teller: bytes | None = None) -> None:
        """Addresses that may or may not be peers, such as an earlier run's."""
        for address in filter(hearsay.is_peer_address, addresses):
            if address not in self._named and address not in self._banned:
                _remember(self._leads, address, teller, _MOST_LEADS)

    def learn(self, now: float, teller: Peer, packed: list[bytes]) -> None:
        if self._share.download:
            self.recall(
                filter(None, (hearsay.believe(teller.address, one) for one in packed)), teller.identity
            )
            self._call_leads(now)

    def introduce(self, caller: Peer, packed: bytes) -> None:
        """Have the neighbour at that address call `caller`, whose own hellos have opened its NAT to it."""
        for peer in self._share.peers.values():
            if peer is not caller and hearsay.pack_for(caller.address, peer.address) == packed:
                if theirs := hearsay.pack_for(peer.address, caller.address):
                    peer.session.send(messages.knock(theirs))
                return

    def on_knock(self, now: float, teller: Peer, packed: bytes) -> None:
        address, peers = hearsay.believe(teller.address, packed), self._share.peers.values()
        known = any(peer.address == address for peer in peers)
        if address and not known and len(self._calling) < _FETCHER_PEERS and len(peers) < self._most_peers:
            self._call(now, address)

    @property
    def _most_peers(self) -> int:
        return _FETCHER_PEERS if self._share.download else _SEEDER_PEERS

    def worth_keeping(self) -> list[Address]:
        addresses = [peer.address for peer in self._share.peers.values() if peer.address not in self._named]
        return addresses[:_FETCHER_PEERS]

    def tell(self, session: Session) -> None:
        theirs = session.route.address
        known = [peer.address for peer in self._share.peers.values() if peer.session.answering]
        known = list(dict.fromkeys([*known, *self._passers]))
        chosen = self._random.sample(known, min(len(known), messages.MAX_ADDRESSES))
        if packed := [one for at in chosen if at != theirs and (one := hearsay.pack_for(theirs, at))]:
            session.send(messages.peers(packed))

    @property
    def alone(self) -> bool:
        """It was sent elsewhere, and reached nobody there."""
        return self._referred and not self._share.peers

    @property
    def all_lied(self) -> bool:
        nobody = not (self._share.peers or self._calling or self._leads)
        return bool(self.liars) and nobody and all(address in self._banned for address in self._named)

    def complaint(self) -> NoProgressError:
        liars = ", ".join(join_address(*address) for address in list(self.liars)[:3])
        return NoProgressError(
            f"every source sent false blocks ({liars}{', ...' if len(self.liars) > 3 else ''}), so no result "
            "was written. Add an honest source with --peer HOST:PORT."
        )

    def admits(self, identity: bytes) -> bool:
        room = len(self._share.peers) < MOST_PEERS or identity in self._share.peers
        return room and identity not in self._banned

    def is_banned(self, session: Session) -> bool:
        return session.terms.identity in self._banned or session.route.address in self._banned

    def has_room_for(self, session: Session) -> bool:
        peers = self._share.peers
        most = self._most_peers
        if (
            len(peers) < most
            or session.terms.identity in peers
            or session.terms.greeting.get("alone") is True
        ):
            return True
        if dead := next((peer for peer in peers.values() if not peer.session.answering), None):
            dead.session.close("silent")
        return dead is not None

    def refer(self, session: Session) -> None:
        self.tell(session)
        session.close_when_heard(FULL)
        _remember(self._passers, session.route.address, None, _MOST_PASSERS)

    def ban(self, session: Session) -> None:
        address, identity = session.route.address, session.terms.identity
        log.warning("%s lied about this share, and is ignored from now on", join_address(*address))
        for key in (identity, address):
            _remember(self._banned, key, None, _MOST_REMEMBERED)
        _remember(self.liars, address, None, _MOST_REMEMBERED)
        for peer in self._share.peers.values():
            if self.is_banned(peer.session):
                peer.session.close("banned")

    def on_session(self, now: float, session: Session, called: Address | None) -> None:
        self.answered = True
        if called and session.terms.identity in self._banned:
            _remember(self._banned, called, None, _MOST_REMEMBERED)
        if called:
            self._calling.pop(called, None)
        _remember(self._called, session.route.address, now + _RETRY_KNOWN, _MOST_REMEMBERED)
        if called in self._named:
            self._named[called] = _Contact(now + _CALL_BACK, session.terms.identity)
        for peer in self._share.peers.values():
            if peer.address == session.route.address and peer.identity != session.terms.identity:
                peer.session.close("restarted")

    def on_no_answer(self, now: float, address: Address) -> None:
        self._calling.pop(address, None)
        if address in self._named:
            self._named[address].call_at = now

    def on_peer_gone(self, now: float, peer: Peer) -> None:
        full = peer.session.closed == FULL
        self._referred |= full
        for contact in self._named.values():
            if contact.identity == peer.identity and contact.call_at < math.inf:
                contact.call_at = now + (_CALL_BACK_WHEN_FULL if full else _CALL_BACK)
        if peer.whole and self._share.whole:
            _remember(self._passers, peer.address, None, _MOST_PASSERS)
        elif peer.session.closed == "expired" and self._share.download:
            self.recall([peer.address])

    def poll(self, now: float) -> None:
        share = self._share
        for address, contact in self._named.items():
            due = contact.call_at - (0.7 * _CALL_BACK_WHEN_FULL if self.alone and not self._calling else 0)
            if now >= due and contact.identity not in share.peers and address not in self._banned:
                contact.call_at = math.inf
                share.host.endpoint.lobby.call(now, share, address, _NAMED_TRIES)
        self._refreshed_at = min(self._refreshed_at, now)
        if now >= self._refreshed_at + _HUNGER:
            self._refresh(now)
        if self._leads:
            self._call_leads(now)
        for address, teller in list(self._tellers.items()):
            since, peer = self._calling.get(address), share.peers.get(teller)
            if since is None or peer is None:
                del self._tellers[address]
            elif now >= since + _PROMPT:
                del self._tellers[address]
                if packed := hearsay.pack_for(peer.address, address):
                    peer.session.send(messages.introduce(packed))

    def _refresh(self, now: float) -> None:
        live = [peer for peer in self._share.peers.values() if peer.session.answering]
        hungry = all(now > peer.supply.sent_at + _HUNGER for peer in live)
        if not live or not (hungry or len(live) < _WANTED // 2 or now >= self._refreshed_at + _REFRESH):
            return
        self._refreshed_at, self._extra = now, 1
        self._random.choice(live).session.send(messages.more())
        if len(live) > _WANTED + _WANTED // 2:
            idlest = min(live, key=lambda peer: math.inf if peer.address in self._named else peer.useful_at)
            if now > idlest.useful_at + _REFRESH / 2 and idlest.address not in self._named:
                idlest.session.close("idle")

    def _call_leads(self, now: float) -> None:
        peers = self._share.peers.values()
        # Seeders are no substitute for fetchers to trade with.
        others = [
            peer
            for peer in peers
            if peer.session.answering and not (peer.whole and peer.address in self._named)
        ]
        hopes = sum(now < since + _PROMPT for since in self._calling.values())
        count = hopes + len(others) - sum(peer.whole for peer in others) // 2
        known = {peer.address for peer in peers}
        while (
            self._leads
            and len(self._calling) < _FETCHER_PEERS
            and (count < _WANTED or (self._extra and len(others) < _FETCHER_PEERS))
        ):
            address, teller = self._leads.popitem()
            if address not in known and self._call(now, address, _RETRY_SILENT if teller else _RETRY_FOUND):
                count, self._extra = count + 1, 0
                if teller:
                    self._tellers[address] = teller

    def _call(self, now: float, address: Address, rest: float = _RETRY_SILENT) -> bool:
        """Call an address that the user did not give, unless it has had its few hellos."""
        if now < self._called.get(address, 0.0) or address in self._banned:
            return False
        _remember(self._called, address, now + rest, _MOST_REMEMBERED)
        self._calling[address] = now
        self._share.host.endpoint.lobby.call(now, self._share, address, _LEARNED_TRIES)
        return True
