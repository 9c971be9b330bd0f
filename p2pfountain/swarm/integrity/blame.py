"""After a wrong hash: finding the false blocks, and then who made them.

Peers that have the segment are asked what each sample of it should hash to, and the samples that they reject
are fetched again. They may lie too, so their word bans nobody: that waits until the segment is right and each
sample can be checked here. Where audits do not help, the segment is taken from one source alone, and a wrong
hash then needs no witness.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from random import Random

from p2pfountain.formats.payloads.payload import Description
from p2pfountain.swarm import messages
from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.rows import Origin, Run
from p2pfountain.swarm.download.scheduler import Scheduler
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.integrity.evidence import Sample, choose_auditors, samples_of
from p2pfountain.swarm.peers.trust import Standing

_AUDITORS = 7
_MOST_AUDITS = 3  # rounds, for one segment
_MOST_CASES = 256  # beyond these, the evidence on segments that are not open is dropped
_PATIENCE = 1.0  # seconds, with silent auditors, and with a segment that only suspects can supply
_LONGEST_SUSPICION = 10.0  # seconds; liars could otherwise keep an honest source shut out


@dataclass(slots=True)
class _Case:
    """The evidence on one segment."""

    moved_at: float  # when its rows last changed
    payload: Description | None  # whose blocks the samples are
    rows: int = 0
    samples: list[Sample] = field(default_factory=list)  # a sample's place here is its tag
    first: int = 0  # of the samples that are being audited
    audits: int = 0
    auditors: list[Source] = field(default_factory=list)
    replies: dict[tuple[Source, int], bytes] = field(default_factory=dict)  # by auditor and tag
    decide_at: float = math.inf

    @property
    def tags(self) -> range:
        return range(self.first, min(len(self.samples), self.first + messages.MAX_AUDITS))

    def keep(self, samples: list[Sample]) -> None:
        """Add evidence that is not audited. The oldest is kept, so a liar cannot make it grow without end."""
        if len(self.samples) < messages.MAX_AUDITS:
            self.samples += samples

    def rejected(self) -> list[Sample]:
        """The audited samples for which most auditors give another fingerprint."""
        samples = {tag: self.samples[tag] for tag in self.tags}

        def agreements(auditor: Source) -> int:
            return sum(self.replies.get((auditor, tag)) == one.fingerprint for tag, one in samples.items())

        # Something is false, and probably not everything, so an auditor who says either is heard last.
        heard = [one for one in self.auditors if 0 < agreements(one) < len(samples)] or self.auditors
        rejected = []
        for tag, sample in samples.items():
            votes = Counter(filter(None, (self.replies.get((auditor, tag)) for auditor in heard)))
            if votes[sample.fingerprint] < max(votes.values(), default=0):
                rejected.append(sample)
        return rejected


class Blame:
    """The cases of one fetch. `on_dispute` is told of each segment whose rows must no longer be forwarded."""

    def __init__(
        self, table: SegmentTable, scheduler: Scheduler, random: Random, on_dispute: Callable[[int], None]
    ) -> None:
        self._table, self._scheduler, self._random, self._on_dispute = table, scheduler, random, on_dispute
        self._cases: dict[int, _Case] = {}
        self._suspects: dict[Origin, tuple[int, float]] = {}  # over which segment, and until when

    def _case_of(self, partial: Partial) -> _Case | None:
        """Evidence on another form of the segment is void."""
        case = self._cases.get(partial.index)
        if case and case.payload != partial.payload:
            del self._cases[partial.index]
            return None
        return case

    def _case(self, now: float, partial: Partial) -> _Case:
        index = partial.index
        self._scheduler.picker.modes.may_go_uncoded = False
        if index not in self._cases and len(self._cases) >= _MOST_CASES:
            del self._cases[next(old for old in self._cases if not self._table.get(old))]
        case = self._cases[index] = self._case_of(partial) or _Case(now, partial.payload)
        case.moved_at = now
        return case

    def on_wrong(self, now: float, partial: Partial) -> None:
        """`partial` was solved, and its hash is not the manifest's."""
        case, origins = self._case(now, partial), partial.rows.origins
        partial.withdraw_all()
        first = next(iter(origins))
        if any(map(_is_banned, origins)):
            self._sift(partial, lambda run: not _is_banned(run.origin))
        elif len(origins) == 1 and first.source and not first.forwarded:
            self._ban(first.source)
        elif partial.mode is Mode.CODED and case.audits < _MOST_AUDITS:
            case.first, case.audits = len(case.samples), case.audits + 1
            case.samples += samples_of(partial.rows)
            partial.enter(State.DISPUTED)
            self._on_dispute(partial.index)
            self._call_auditors(now, partial, case)
        else:
            case.keep(samples_of(partial.rows))
            self._table.restart(partial, Mode.CODED if partial.mode is Mode.UNCODED else Mode.SINGLE_SOURCE)

    def on_doubt(self, now: float, index: int, payload: Description | None, sample: Sample) -> None:
        """A spot check found no auditor that agrees with `sample`."""
        partial = self._table.in_form(index, payload)
        if partial and partial.state is State.RECEIVING and partial.mode is Mode.CODED:
            self._case(now, partial).keep([sample])
            self._suspect(now, index, sample.origin)
            self._purge(lambda origin: origin == sample.origin)

    def _holders(self, partial: Partial) -> list[Source]:
        return list(filter(partial.is_held_by, self._scheduler.sources))

    def _call_auditors(self, now: float, partial: Partial, case: _Case) -> None:
        case.auditors = choose_auditors(self._holders(partial), _AUDITORS, self._random)
        if case.auditors:
            case.decide_at = now + _PATIENCE + 4 * max(auditor.rtt for auditor in case.auditors)
        elif partial.payload:  # Waiting for a holder is of no use, if none can make that payload.
            self._decide(now, partial.index, case)
        for auditor in case.auditors:
            for tag in case.tags:
                auditor.send_audit(
                    partial.number_at(auditor), tag, case.samples[tag].stream, case.samples[tag].positions
                )

    def on_audit_reply(self, now: float, source: Source, index: int, tag: int, answer: bytes) -> None:
        case = self._cases.get(index)
        if not case or source not in case.auditors or tag not in case.tags:
            return
        case.replies[source, tag] = answer
        last = case.tags[-1]
        if all((auditor, last) in case.replies for auditor in case.auditors):
            self._decide(now, index, case)
        elif tag == last:
            case.decide_at = min(case.decide_at, now + _PATIENCE / 10 + 2 * source.rtt)

    def _decide(self, now: float, index: int, case: _Case) -> None:
        partial, rejected = self._table.get(index), case.rejected()
        assert partial
        case.auditors, case.decide_at, case.moved_at = [], math.inf, now
        partial.enter(State.RECEIVING)
        if not rejected:
            self._table.restart(partial, Mode.SINGLE_SOURCE)
            return
        names = {(sample.origin, sample.stream) for sample in rejected}
        self._sift(partial, lambda run: (run.origin, run.stream) not in names)
        for sample in rejected:
            self._suspect(now, index, sample.origin)

    def _suspect(self, now: float, index: int, origin: Origin) -> None:
        source, forwarded = origin
        if source and source.trust.move(forwarded, Standing.SUSPECT):
            self._suspects[origin] = index, now + _LONGEST_SUSPICION
            if not forwarded:
                self._scheduler.withdraw(source)

    def poll(self, now: float) -> None:
        for origin, (index, until) in list(self._suspects.items()):
            if origin.source and (now >= until or not self._table.get(index)):
                del self._suspects[origin]
                origin.source.trust.move(origin.forwarded, Standing.TRUSTED)
        for partial in self._table.partials if self._cases else ():
            if case := self._case_of(partial):
                self._poll_case(now, partial, case)

    def _poll_case(self, now: float, partial: Partial, case: _Case) -> None:
        if partial.state is State.DISPUTED:
            if not case.auditors:
                self._call_auditors(now, partial, case)
            elif now >= case.decide_at:
                self._decide(now, partial.index, case)
        elif partial.rows.count != case.rows or partial.state is State.SOLVING:
            case.rows, case.moved_at = partial.rows.count, now
        elif now > case.moved_at + _PATIENCE and partial.mode is Mode.CODED:
            holders = self._holders(partial)
            suspects = sum(holder.trust.suspect for holder in holders)
            if suspects and all(holder.trust.suspect or holder.strikes > 1 for holder in holders):
                self._table.restart(partial, Mode.SINGLE_SOURCE)

    def evidence(self, partial: Partial) -> list[Sample]:
        """The samples whose true fingerprints `on_right` needs."""
        return case.samples.copy() if (case := self._case_of(partial)) else []

    def on_right(self, index: int, truths: Sequence[bytes]) -> None:
        """Judge the evidence on a segment that has been verified."""
        case = self._cases.pop(index, None)
        if case is None:
            return
        liars = [auditor for (auditor, tag), answer in case.replies.items() if answer != truths[tag]]
        for ((source, forwarded), _, _, seen), truth in zip(case.samples, truths, strict=True):
            if source and seen != truth:
                if forwarded:
                    source.trust.move(True, Standing.FALSE)
                else:
                    liars.append(source)
        for liar in dict.fromkeys(liars):
            self._ban(liar)

    def _ban(self, liar: Source) -> None:
        liar.convict()
        self._purge(_is_banned)

    def _purge(self, is_false: Callable[[Origin], bool]) -> None:
        """Drop the rows of those origins. In a solving or disputed segment, the hash will show them."""
        for partial in self._table.partials:
            if partial.state is State.RECEIVING and any(map(is_false, partial.rows.origins)):
                self._sift(partial, lambda run: not is_false(run.origin))

    def _sift(self, partial: Partial, keep: Callable[[Run], bool]) -> None:
        self._table.restart(partial, Mode.CODED if partial.mode is Mode.UNCODED else partial.mode, keep)


def _is_banned(origin: Origin) -> bool:
    return origin.source is not None and origin.source.trust.banned
