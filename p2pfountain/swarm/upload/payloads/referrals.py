"""A seeder gives each segment's payload out once, and refers later fetchers to those that have it.

Super-seeding does that for plain segments, by counting blocks. It cannot here: how many a fetcher needs
depends on what it has. A referral is only advice, since a fetcher that gets nowhere with it says so and is
served.
"""

from typing import NamedTuple

from p2pfountain.runtime.recent import Recent
from p2pfountain.swarm.payload_messages import Refusal, Urgency
from p2pfountain.swarm.peers.peer import Peer

_MOST_TRACKED = 4096
_FRESH = 3.0  # seconds in which a taker that is alive has a segment made
_SENDING = 0.5  # seconds since its last block, for which it is taken to be still at it after that
_LONGEST_CLAIM = 15.0  # seconds; a slow taker must not hold up the others for longer
_FORMER = 30.0  # seconds for which a taker that finished and left may still be serving


class _Claim(NamedTuple):
    taker: Peer
    since: float


class Referrals:
    def __init__(self) -> None:
        self._claims = Recent[int, _Claim](_MOST_TRACKED)

    def claim(self, now: float, peer: Peer, segment: int, urgency: Urgency) -> Refusal | None:
        """Give a segment to `peer`, or else return its referral."""
        claim = self._claims.get(segment)
        if claim and claim.taker is peer:
            return None
        if claim and (referral := _referral(now, claim, peer, segment, urgency)):
            return referral
        self._claims.put(segment, _Claim(peer, now))
        return None


def _referral(now: float, claim: _Claim, peer: Peer, segment: int, urgency: Urgency) -> Refusal | None:
    taker, has_it = claim.taker, claim.taker.have >> segment & 1
    if urgency is Urgency.ALONE or taker.greeting.selective:
        return None
    if taker.session.closed:
        # A finished peer ends its session either way. Only an update is small enough to be over so soon.
        may_serve = has_it and peer.greeting.updating and now < taker.session.heard_at + _FORMER
        return Refusal.FORMER if may_serve and urgency is Urgency.PATIENT else None
    if not taker.session.answering:
        return None
    is_at_it = now < claim.since + _FRESH or (not has_it and now < taker.sent_at + _SENDING)
    is_referred = urgency < Urgency.SLOWED or (is_at_it and now < claim.since + _LONGEST_CLAIM)
    return Refusal.REFERRED if is_referred else None
