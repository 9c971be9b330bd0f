"""Which peers to keep: whom to call, whom to tell of whom, whom to let go, and whom to refuse."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from random import Random

from p2pfountain.formats.address import Address
from p2pfountain.runtime.recent import Recent
from p2pfountain.swarm import messages
from p2pfountain.swarm.peers import exchange
from p2pfountain.swarm.peers.peer import Peer
from p2pfountain.swarm.peers.reputation import Reputation
from p2pfountain.wire.closing import CloseReason

MOST_PEERS = 2048  # of one share, counting those let in because they can reach nobody else
_SEEDER_PEERS, _FETCHER_PEERS = 256, 24  # beyond these, a caller is only given addresses
_WANTED = 6  # a random graph of this degree is all but sure to stay connected under churn
_NAMED_TRIES, _LEARNED_TRIES = 10, 3  # hellos in one call
_CALL_BACK, _CALL_BACK_WHEN_FULL = 0.5, 10.0  # seconds before a named address is called again
_RETRY_KNOWN, _RETRY_SILENT = 5.0, 600.0  # the same for a learned one, which did or did not answer
_RETRY_FOUND = 20.0  # no peer named it, so no peer can make us flood it
_MOST_LEADS, _MOST_CALLED, _MOST_FORMER = 64, 2048, 32
_PROMPT = 0.3  # a call unanswered for this long no longer stands in for a neighbour
_REFRESH, _REFRESH_WHEN_IDLE = 10.0, 1.0  # seconds between requests for more addresses
_STARVED = 10.0  # seconds without a new block, after which neighbours count for nothing


@dataclass(slots=True)
class _Contact:
    call_at: float = 0.0
    identity: bytes | None = None  # who answered there last


class Neighbours:
    """The peers of one share. `call` takes the time, an address, and how many hellos to send there."""

    def __init__(
        self, reputation: Reputation, random: Random, call: Callable[[float, Address, int], None]
    ) -> None:
        self._reputation, self._random, self._start_call = reputation, random, call
        self.peers: dict[bytes, Peer] = {}
        self.fetching = False  # only a fetcher, or a member of a channel, looks for peers
        self.answered = False  # somebody has, at some time
        self._named: dict[Address, _Contact] = {}
        self._leads = Recent[Address, bytes | None](_MOST_LEADS)  # not called yet, with who told us
        self._tellers: dict[Address, bytes] = {}  # of those being called, until we ask for an introduction
        self._calling: dict[Address, float] = {}  # since when
        self._called = Recent[Address, float](_MOST_CALLED)  # when each may be called again
        # Peers that finished, or were referred on. They are still worth telling others of.
        self._former = Recent[Address, None](_MOST_FORMER)
        self._referred_at: float | None = None  # when a peer first had no room for us
        self._starved = False
        self._refreshed_at = math.inf
        self._extra = 0  # calls to make although there are enough neighbours

    def name(self, addresses: Iterable[Address]) -> None:
        """Add addresses that the user gave. They are called for as long as the fetch lasts."""
        for address in addresses:
            self._named.setdefault(address, _Contact())

    def unname(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._named.pop(address, None)

    def add_leads(self, addresses: Iterable[Address], teller: bytes | None = None) -> None:
        """Add addresses that may or may not be peers, such as an earlier run's."""
        for address in filter(exchange.is_peer_address, addresses):
            if address not in self._named and not self._reputation.is_banned(address):
                self._leads.put(address, teller)

    def learn(self, now: float, teller: Peer, packed: list[bytes]) -> None:
        """Take the addresses that a peer has passed on."""
        if self.fetching and teller.on_udp:
            believed = filter(None, (exchange.believe(teller.address, one) for one in packed))
            self.add_leads(believed, teller.identity)
            self._call_leads(now)

    def introduce(self, caller: Peer, packed: bytes) -> None:
        """Have the neighbour at that address call `caller`, whose own hellos have opened its NAT to it."""
        for peer in self._on_udp() if caller.on_udp else ():
            if peer is not caller and exchange.pack_for(caller.address, peer.address) == packed:
                if theirs := exchange.pack_for(peer.address, caller.address):
                    peer.session.send(messages.hole_punch(theirs))
                return

    def on_hole_punch(self, now: float, teller: Peer, packed: bytes) -> None:
        address = exchange.believe(teller.address, packed) if teller.on_udp else None
        has_room = len(self._calling) < _FETCHER_PEERS and len(self.peers) < self._most_peers
        if address and has_room and all(peer.address != address for peer in self.peers.values()):
            self._call(now, address)

    def _on_udp(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.on_udp]

    @property
    def _most_peers(self) -> int:
        return _FETCHER_PEERS if self.fetching else _SEEDER_PEERS

    @property
    def tried(self) -> list[Address]:
        """The addresses that were given, and then those that have been called or have answered lately."""
        return list(dict.fromkeys([*self._named, *self._called]))

    def worth_keeping(self) -> list[Address]:
        """The addresses that a resumed fetch should try, besides those it is given."""
        return [peer.address for peer in self._on_udp() if peer.address not in self._named][:_FETCHER_PEERS]

    def tell(self, listener: Peer) -> None:
        """Send a peer the addresses of some others."""
        if not listener.on_udp:
            return
        theirs = listener.address
        known = [peer.address for peer in self._on_udp() if peer.session.answering]
        known = list(dict.fromkeys([*known, *self._former]))
        chosen = self._random.sample(known, min(len(known), messages.MAX_ADDRESSES))
        if packed := [one for at in chosen if at != theirs and (one := exchange.pack_for(theirs, at))]:
            listener.session.send(messages.peers(packed))

    @property
    def alone(self) -> bool:
        """Whether a full peer sent us elsewhere, and nobody there gives us anything."""
        return self._referred_at is not None and (not self.peers or self._starved)

    @property
    def all_lied(self) -> bool:
        nobody = not (self.peers or self._calling or self._leads)
        return bool(self._reputation.liars) and nobody and all(map(self._reputation.is_banned, self._named))

    def admits(self, identity: bytes) -> bool:
        """Whether to answer a hello at all."""
        room = len(self.peers) < MOST_PEERS or identity in self.peers
        return room and not self._reputation.is_banned(identity)

    def accept(self, now: float, peer: Peer, called: Address | None) -> bool:
        """Say whether to keep a new session. If not, it has been closed, or will be once referred on."""
        self._note_answer(now, peer, called)
        if self._reputation.is_banned(peer.identity, peer.address):
            peer.session.close(CloseReason.BANNED)
            return False
        if called or self._make_room(peer):
            return True
        self.tell(peer)
        peer.session.close_when_delivered(CloseReason.FULL)
        self._add_former(peer)
        return False

    def _note_answer(self, now: float, peer: Peer, called: Address | None) -> None:
        self.answered = True
        if called and self._reputation.is_banned(peer.identity):
            self._reputation.ban_address(called)
        if called:
            self._calling.pop(called, None)
        self._called.put(peer.address, now + _RETRY_KNOWN)
        if called in self._named:
            self._named[called] = _Contact(now + _CALL_BACK, peer.identity)
        for other in self.peers.values():
            if other.session.route.remote == peer.session.route.remote and other.identity != peer.identity:
                other.session.close(CloseReason.RESTARTED)

    def _make_room(self, caller: Peer) -> bool:
        if len(self.peers) < self._most_peers or caller.identity in self.peers or caller.greeting.alone:
            return True
        if dead := next((peer for peer in self.peers.values() if not peer.session.answering), None):
            dead.session.close(CloseReason.SILENT)
        return dead is not None

    def _add_former(self, peer: Peer) -> None:
        if peer.on_udp:
            self._former.put(peer.address, None)

    def ban(self, liar: Peer) -> None:
        self._reputation.ban(liar)
        for peer in self.peers.values():
            if self._reputation.is_banned(peer.identity, peer.address):
                peer.session.close(CloseReason.BANNED)

    def on_no_answer(self, now: float, address: Address) -> None:
        self._calling.pop(address, None)
        if address in self._named:
            self._named[address].call_at = now

    def remove(self, now: float, peer: Peer) -> None:
        """Forget a peer whose session has ended, and arrange to call it again if that is of use."""
        del self.peers[peer.identity]
        reason = peer.session.closed.reason if peer.session.closed else None
        full = reason is CloseReason.FULL
        if full and self._referred_at is None:
            self._referred_at = now
        for contact in self._named.values():
            if contact.identity == peer.identity and contact.call_at < math.inf:
                contact.call_at = now + (_CALL_BACK_WHEN_FULL if full else _CALL_BACK)
        if peer.whole and not self.fetching:
            self._add_former(peer)
        elif reason is CloseReason.EXPIRED and self.fetching and peer.on_udp:
            self.add_leads([peer.address])

    def poll(self, now: float) -> None:
        """Make the calls that are due. For a fetcher only."""
        self._call_named(now)
        self._refreshed_at = min(self._refreshed_at, now)
        if now >= self._refreshed_at + _REFRESH_WHEN_IDLE:
            self._refresh(now)
        if self._leads:
            self._call_leads(now)
        self._ask_for_introductions(now)

    def _call_named(self, now: float) -> None:
        if self._referred_at is not None:
            fed_at = max([self._referred_at, *(peer.received_at for peer in self.peers.values())])
            self._starved = now > fed_at + _STARVED
        sooner = 0.7 * _CALL_BACK_WHEN_FULL if self.alone and not self._calling else 0
        for address, contact in self._named.items():
            due = now >= contact.call_at - sooner and contact.identity not in self.peers
            if due and not self._reputation.is_banned(address):
                contact.call_at = math.inf
                self._start_call(now, address, _NAMED_TRIES)

    def _ask_for_introductions(self, now: float) -> None:
        """An address that does not answer at once may be behind a NAT, so ask its teller for a hole punch."""
        for address, teller in list(self._tellers.items()):
            since, peer = self._calling.get(address), self.peers.get(teller)
            if since is None or peer is None or not peer.on_udp:
                del self._tellers[address]
            elif now >= since + _PROMPT:
                del self._tellers[address]
                if packed := exchange.pack_for(peer.address, address):
                    peer.session.send(messages.introduce(packed))

    def _refresh(self, now: float) -> None:
        """Ask for more addresses, and make room by dropping the least useful neighbour."""
        live = [peer for peer in self.peers.values() if peer.session.answering]
        idle = all(now > peer.received_at + _REFRESH_WHEN_IDLE for peer in live)
        if not live or not (idle or len(live) < _WANTED // 2 or now >= self._refreshed_at + _REFRESH):
            return
        self._refreshed_at, self._extra = now, 1
        self._random.choice(live).session.send(messages.more())
        if len(live) > _WANTED + _WANTED // 2:
            idlest = min(live, key=lambda peer: math.inf if peer.address in self._named else peer.useful_at)
            if now > idlest.useful_at + _REFRESH / 2 and idlest.address not in self._named:
                idlest.session.close(CloseReason.IDLE)

    def _call_leads(self, now: float) -> None:
        peers = self.peers.values()
        # Seeders are no substitute for fetchers to trade with.
        others = [
            peer
            for peer in peers
            if peer.session.answering and not (peer.whole and peer.address in self._named)
        ]
        pending = sum(now < since + _PROMPT for since in self._calling.values())
        count = pending + len(others) - sum(peer.whole for peer in others) // 2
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
        if now < self._called.get(address, 0.0) or self._reputation.is_banned(address):
            return False
        self._called.put(address, now + rest)
        self._calling[address] = now
        self._start_call(now, address, _LEARNED_TRIES)
        return True
