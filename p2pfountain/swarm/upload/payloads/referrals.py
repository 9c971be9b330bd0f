"""A seeder gives each segment's payload out once, and refers later fetchers to those that have it.

Super-seeding does that for plain segments, by counting blocks. It cannot here: how many a fetcher needs
depends on what it has. A referral is only advice, since a fetcher that gets nowhere with it says so and is
served.
"""

from typing import NamedTuple

from p2pfountain.runtime.recent import Recent
from p2pfountain.swarm.payload_messages import Urgency
from p2pfountain.swarm.peers.peer import Peer

_MOST_TRACKED = 4096
_SENDING = 0.5  # seconds since its last block, for which a taker is taken to be still at it
_LONGEST_CLAIM = 15.0  # seconds; a slow taker must not hold up the others for longer
_FORMER = 30.0  # seconds for which a taker that finished and left may still be serving


class _Claim(NamedTuple):
    taker: Peer
    since: float


class Referrals:
    def __init__(self) -> None:
        self._claims = Recent[int, _Claim](_MOST_TRACKED)

    def claim(self, now: float, peer: Peer, segment: int, urgency: Urgency) -> bool:
        """Give a segment to `peer`, unless it is to be referred."""
        claim = self._claims.get(segment)
        if claim and claim.taker is peer:
            return True
        if claim and _refers(now, claim, peer, segment, urgency):
            return False
        self._claims.put(segment, _Claim(peer, now))
        return True


def _refers(now: float, claim: _Claim, peer: Peer, segment: int, urgency: Urgency) -> bool:
    taker, has_it = claim.taker, claim.taker.have >> segment & 1
    if urgency is Urgency.ALONE or taker.greeting.selective:
        return False
    if urgency is Urgency.SLOWED:
        return not has_it and now < min(taker.sent_at + _SENDING, claim.since + _LONGEST_CLAIM)
    if taker.session.closed:
        # A finished peer ends its session either way. Only an update is small enough to be over so soon.
        return bool(has_it) and peer.greeting.updating and now < taker.session.heard_at + _FORMER
    return True
