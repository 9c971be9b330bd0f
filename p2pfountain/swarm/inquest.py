"""After a wrong hash: finding the false blocks, and then who made them.

Blocks are judged in lots, one for each giver and stream. Peers that have the segment are asked what
each lot should hash to, and the lots that they reject are fetched again. They may lie too, so their word
bans nobody: that waits until the segment is right and each lot can be checked here. Where audits do not
help, the segment is taken from one source alone, and a wrong hash then needs no witness.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import TYPE_CHECKING, NamedTuple

from p2pfountain.codes.encoder import Encoder
from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.audit import fingerprint, true_fingerprint
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.rows import Origin, Rows, Run
from p2pfountain.swarm.schedule import Schedule
from p2pfountain.swarm.supply import Supply

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_AUDITORS = 7
_MOST_AUDITS = 3  # of one segment
_PATIENCE = 1.0  # with silent auditors, and with a segment that only suspects can supply


class Lot(NamedTuple):
    origin: Origin
    stream: int
    positions: int
    fingerprint: bytes


@dataclass(slots=True)
class _Case:
    lots: list[Lot] = field(default_factory=list)  # a lot's place here is its tag
    first: int = 0  # of the lots that are being audited
    audits: int = 0
    auditors: set[Supply] = field(default_factory=set)
    findings: dict[tuple[Supply, int], bytes] = field(default_factory=dict)
    decide_at: float = math.inf
    suspects: set[Supply] = field(default_factory=set)
    count: int = 0
    moved_at: float = 0.0


def choose_witnesses(holders: list[Supply], count: int, random: Random) -> list[Supply]:
    holders = [holder for holder in holders if not holder.suspect and holder.relays_trusted] or holders
    return random.sample(holders, min(len(holders), count))


def _lots_of(rows: Rows) -> list[Lot]:
    positions: dict[tuple[Origin, int], int] = {}
    for run in rows.runs:
        key = run.origin, run.stream
        positions[key] = positions.get(key, 0) | bits.span(run.position, run.count)
    return [
        Lot(origin, stream, held, fingerprint(v for run in bits.runs(held) for v in rows.read(stream, *run)))
        for (origin, stream), held in positions.items()
    ]


class Inquest:
    """`sift` rebuilds a segment from some of its rows, and takes back what neighbours were told of it."""

    def __init__(
        self, share: "Share", schedule: Schedule, sift: Callable[[Partial, Callable[[Run], bool]], None]
    ) -> None:
        self._share, self._schedule, self._sift = share, schedule, sift
        self._cases: dict[int, _Case] = {}

    def on_wrong(self, now: float, partial: Partial) -> None:
        case = self._cases.setdefault(partial.index, _Case())
        origins = partial.rows.origins.copy()
        for supply in list(partial.debts):
            self._schedule.withdraw(supply, partial)
        case.moved_at, self._schedule.wary = now, True
        if any(giver and giver.banned for giver, _ in origins):
            self._sift(partial, lambda run: not (run.origin.giver and run.origin.giver.banned))
        elif len(origins) == 1 and (origin := origins.pop()).giver and not origin.relayed:
            self._ban(now, origin.giver)
        elif partial.plain:
            self._sift(partial, lambda run: False)
        elif partial.exclusive or case.audits >= _MOST_AUDITS:
            # The oldest evidence is kept, so that a liar cannot make it grow without end.
            if len(case.lots) < messages.MAX_AUDITS:
                case.lots += _lots_of(partial.rows)
            self._go_alone(partial)
        else:
            case.first, case.audits, case.auditors = len(case.lots), case.audits + 1, set()
            case.lots += _lots_of(partial.rows)
            partial.disputed = True
            self._share.retract(partial.index)
            self._call_auditors(now, partial.index, case)

    def _go_alone(self, partial: Partial) -> None:
        for supply in list(partial.debts):
            self._schedule.withdraw(supply, partial)
        partial.disputed, partial.exclusive = False, True
        self._sift(partial, lambda run: False)

    def _call_auditors(self, now: float, index: int, case: _Case) -> None:
        holders = [peer.supply for peer in self._share.peers.values() if peer.supply.have >> index & 1]
        for auditor in choose_witnesses(holders, _AUDITORS, self._share.host.random):
            case.auditors.add(auditor)
            case.decide_at = now + _PATIENCE + 4 * auditor.session.flight.rtt
            for tag in range(case.first, min(len(case.lots), case.first + messages.MAX_AUDITS)):
                auditor.session.send(
                    messages.audit(index, tag, case.lots[tag].stream, case.lots[tag].positions)
                )

    def on_finding(self, now: float, supply: Supply, segment: int, tag: int, answer: bytes) -> None:
        case = self._cases.get(segment)
        if not case or supply not in case.auditors or not case.first <= tag < len(case.lots):
            return
        case.findings[supply, tag] = answer
        last = min(len(case.lots), case.first + messages.MAX_AUDITS) - 1
        if all((auditor, last) in case.findings for auditor in case.auditors):
            self._decide(now, segment, case)
        elif tag == last:
            case.decide_at = min(case.decide_at, now + 0.1 + 2 * supply.session.flight.rtt)

    def _decide(self, now: float, index: int, case: _Case) -> None:
        partial, rejected = self._schedule.open[index], []
        lots = dict(enumerate(case.lots[case.first :], case.first))
        # Something is false, and probably not everything, so an auditor who says either is heard last.
        credible = [
            auditor
            for auditor in case.auditors
            if 0
            < sum(case.findings.get((auditor, tag)) == lot.fingerprint for tag, lot in lots.items())
            < len(lots)
        ]
        for tag, lot in lots.items():
            votes = Counter(
                filter(None, (case.findings.get((one, tag)) for one in credible or case.auditors))
            )
            if votes[lot.fingerprint] < max(votes.values(), default=0):
                rejected.append(lot)
        case.auditors, case.decide_at, case.moved_at = set(), math.inf, now
        if not rejected:
            self._go_alone(partial)
            return
        partial.disputed = False
        names = {(lot.origin, lot.stream) for lot in rejected}
        self._sift(partial, lambda run: (run.origin, run.stream) not in names)
        for origin in dict.fromkeys(lot.origin for lot in rejected):
            self._suspect(case, origin)

    def _suspect(self, case: _Case, origin: Origin) -> None:
        if origin.giver and origin.relayed:
            origin.giver.relays_trusted = False
        elif origin.giver:
            origin.giver.suspect = True
            case.suspects.add(origin.giver)
            self._schedule.withdraw_all(origin.giver)

    def on_doubt(self, now: float, index: int, lot: Lot) -> None:
        """No witness agreed with this lot."""
        partial, self._schedule.wary = self._schedule.open.get(index), True
        if partial and not partial.solving and not partial.disputed and not partial.plain:
            case = self._cases.setdefault(index, _Case(moved_at=now))
            case.lots.append(lot)
            self._suspect(case, lot.origin)
            self._purge({lot.origin})

    def poll(self, now: float) -> None:
        for index, case in self._cases.items():
            partial = self._schedule.open.get(index)
            if partial is None:
                for supply in case.suspects:  # nobody else had the segment
                    supply.suspect = False
                continue
            if partial.solving:
                continue
            if partial.disputed and not case.auditors:
                self._call_auditors(now, index, case)
            elif now >= case.decide_at:
                self._decide(now, index, case)
            elif partial.rows.count != case.count or partial.disputed:
                case.count, case.moved_at = partial.rows.count, now
            elif (
                now > case.moved_at + _PATIENCE and not partial.admits_suspects and self._only_suspects(index)
            ):
                partial.admits_suspects = True
                self._go_alone(partial)

    def _only_suspects(self, index: int) -> bool:
        holders = [peer.supply for peer in self._share.peers.values() if peer.supply.have >> index & 1]
        return any(s.suspect for s in holders) and all(s.suspect or s.strikes > 1 for s in holders)

    def trial(self, index: int) -> Callable[[Encoder], list[bytes]] | None:
        """Work for a job, once the segment is right: the true fingerprint of each lot, for `on_right`."""
        if index not in self._cases:
            return None
        lots = self._cases[index].lots.copy()
        return lambda encoder: [true_fingerprint(encoder, lot.stream, lot.positions) for lot in lots]

    def on_right(self, now: float, index: int, truths: list[bytes]) -> None:
        case = self._cases.pop(index, None)
        if case is None:
            return
        false = [lot.origin for lot, truth in zip(case.lots, truths, strict=True) if lot.fingerprint != truth]
        liars = [giver for giver, relayed in false if giver and not relayed]
        liars += [auditor for (auditor, tag), answer in case.findings.items() if answer != truths[tag]]
        for supply in case.suspects:
            supply.suspect = any(supply in other.suspects for other in self._cases.values())
        for giver, relayed in (lot.origin for lot in case.lots):
            if giver and relayed:
                giver.false_relays |= (giver, relayed) in false
                giver.relays_trusted = not giver.false_relays
        for liar in liars:
            if not liar.banned:
                self._ban(now, liar)

    def _ban(self, now: float, liar: Supply) -> None:
        liar.banned = True
        self._share.neighbours.ban(liar.session)
        self._purge({Origin(liar, False), Origin(liar, True)})

    def _purge(self, origins: set[Origin]) -> None:
        for partial in self._schedule.open.values():
            if origins & partial.rows.origins and not partial.solving and not partial.disputed:
                self._sift(partial, lambda run: run.origin not in origins)
