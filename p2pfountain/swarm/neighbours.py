"""Which addresses to call, and when to call them again."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from p2pfountain.swarm.peer import Peer
from p2pfountain.wire.session import Address

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

MOST_PEERS = 2048
_NAMED_TRIES = 10
_CALL_BACK = 0.5


@dataclass(slots=True)
class _Contact:
    call_at: float = 0.0
    identity: bytes | None = None  # who answered there last


class Neighbours:
    def __init__(self, share: "Share") -> None:
        self._share = share
        self._contacts: dict[Address, _Contact] = {}
        self.answered = False

    def name(self, addresses: Iterable[Address]) -> None:
        """Addresses that the user gave. They are called for as long as the fetch lasts."""
        for address in addresses:
            self._contacts.setdefault(address, _Contact())

    def admits(self, identity: bytes) -> bool:
        return len(self._share.peers) < MOST_PEERS or identity in self._share.peers

    def on_session(self, now: float, peer: Peer, called: Address | None) -> None:
        self.answered = True
        if called in self._contacts:
            self._contacts[called] = _Contact(now + _CALL_BACK, peer.identity)

    def on_no_answer(self, now: float, address: Address) -> None:
        self._contacts[address].call_at = now

    def on_peer_gone(self, now: float, peer: Peer) -> None:
        for contact in self._contacts.values():
            if contact.identity == peer.identity and contact.call_at < math.inf:
                contact.call_at = now + _CALL_BACK

    def poll(self, now: float) -> None:
        for address, contact in self._contacts.items():
            if now >= contact.call_at and contact.identity not in self._share.peers:
                contact.call_at = math.inf
                self._share.host.endpoint.lobby.call(now, self._share, address, _NAMED_TRIES)
