"""A spot check of the first blocks from each giver, before any of them is passed on.

Without it, one peer that forges every block would spoil each open segment of each neighbour, and of
theirs, before the first wrong hash showed it. A giver passes if any peer that has the segment agrees.
"""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.audit import fingerprint
from p2pfountain.swarm.inquest import Inquest, Lot, choose_witnesses
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.rows import Origin
from p2pfountain.swarm.supply import Supply

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

FIRST_TAG = 1 << 16  # above those of an inquest
_WITNESSES = 3
_BLOCKS = 2
_PATIENCE = 0.2  # beyond two round trips


@dataclass(slots=True)
class _Check:
    segment: int
    lot: Lot
    witnesses: set[Supply]
    until: float
    doubted: bool = False


class Vetting:
    def __init__(self, share: "Share", inquest: Inquest) -> None:
        self._share, self._inquest = share, inquest
        self._checks: dict[int, _Check] = {}
        self._tags = itertools.count(FIRST_TAG)

    def begin(self, now: float, partial: Partial, origin: Origin) -> None:
        """`partial`'s newest rows are the first from `origin`."""
        assert origin.giver
        origin.giver.checked.add(origin.relayed)
        supplies = [peer.supply for peer in self._share.peers.values() if peer.session.answering]
        holders = [
            other for other in supplies if other is not origin.giver and other.have >> partial.index & 1
        ]
        if not holders:
            return
        run, tag = partial.rows.runs[-1], next(self._tags)
        count = min(run.count, _BLOCKS)
        positions = bits.span(run.position, count)
        lot = Lot(origin, run.stream, positions, fingerprint([partial.rows.view(run.row, count)]))
        witnesses = choose_witnesses(holders, _WITNESSES, self._share.host.random)
        for witness in witnesses:
            witness.session.send(messages.audit(partial.index, tag, run.stream, positions))
        wait = _PATIENCE + 2 * max(witness.session.flight.rtt for witness in witnesses)
        self._checks[tag] = _Check(partial.index, lot, set(witnesses), now + wait)

    def cleared(self, partials: dict[int, Partial]) -> dict[int, Partial]:
        """Those with no rows from a giver that is being checked."""
        if not self._checks:
            return partials
        waiting = {check.lot.origin for check in self._checks.values()}
        return {
            index: partial for index, partial in partials.items() if waiting.isdisjoint(partial.rows.origins)
        }

    def on_finding(self, now: float, supply: Supply, tag: int, answer: bytes) -> None:
        check = self._checks.get(tag)
        if check and supply in check.witnesses:
            check.witnesses.remove(supply)
            check.doubted = answer != check.lot.fingerprint
            if not check.doubted or not check.witnesses:
                self._end(now, tag)

    def poll(self, now: float) -> None:
        for tag in [tag for tag, check in self._checks.items() if now >= check.until]:
            self._end(now, tag)

    def _end(self, now: float, tag: int) -> None:
        check = self._checks.pop(tag)
        if check.doubted:
            self._inquest.on_doubt(now, check.segment, check.lot)
