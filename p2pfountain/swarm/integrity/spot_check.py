"""A spot check of the first blocks from each source, before any of them is forwarded.

Without it, one peer that forges every block would spoil each open segment of each neighbour, and of
theirs, before the first wrong hash showed it. A source passes if any peer that has the segment agrees.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from random import Random

from p2pfountain.formats.payloads.payload import Description
from p2pfountain.runtime import bits
from p2pfountain.swarm.download.partial import Partial
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.integrity.audit import fingerprint
from p2pfountain.swarm.integrity.evidence import Sample, choose_auditors
from p2pfountain.swarm.peers.trust import Standing

FIRST_TAG = 1 << 16  # above those of the audits that follow a wrong hash
_AUDITORS = 3
_BLOCKS = 2
_PATIENCE = 0.2  # seconds, beyond two round trips


@dataclass(slots=True)
class _Check:
    segment: int
    payload: Description | None
    sample: Sample
    auditors: set[Source]  # that have not answered
    until: float
    doubted: bool = False


class SpotChecks:
    """The checks of one fetch. `on_doubt` gets the time, segment, payload and sample of each that fails."""

    def __init__(
        self,
        sources: Iterable[Source],
        random: Random,
        on_doubt: Callable[[float, int, Description | None, Sample], None],
    ) -> None:
        self._sources, self._random, self._on_doubt = sources, random, on_doubt
        self._checks: dict[int, _Check] = {}
        self._tags = itertools.count(FIRST_TAG)

    def begin(self, now: float, partial: Partial) -> None:
        """Check the newest rows of `partial`, which are the first of their kind from their source."""
        run, index = partial.rows.runs[-1], partial.index
        source, forwarded = run.origin
        assert source
        source.trust.move(forwarded, Standing.TRUSTED)
        holders = [
            one for one in self._sources if one is not source and one.answering and partial.is_held_by(one)
        ]
        if not holders:
            return
        tag, count = next(self._tags), min(run.count, _BLOCKS)
        positions = bits.span(run.position, count)
        sample = Sample(run.origin, run.stream, positions, fingerprint([partial.rows.view(run.row, count)]))
        auditors = choose_auditors(holders, _AUDITORS, self._random)
        for auditor in auditors:
            auditor.send_audit(partial.number_at(auditor), tag, run.stream, positions)
        until = now + _PATIENCE + 2 * max(auditor.rtt for auditor in auditors)
        self._checks[tag] = _Check(index, partial.payload, sample, set(auditors), until)

    def cleared(self, partials: list[Partial]) -> list[Partial]:
        """Those with no rows from a source that is being checked."""
        if not self._checks:
            return partials
        waiting = {check.sample.origin for check in self._checks.values()}
        return [partial for partial in partials if waiting.isdisjoint(partial.rows.origins)]

    def on_audit_reply(self, now: float, source: Source, tag: int, answer: bytes) -> None:
        check = self._checks.get(tag)
        if check and source in check.auditors:
            check.auditors.remove(source)
            check.doubted = answer != check.sample.fingerprint
            if not check.doubted or not check.auditors:
                self._end(now, tag)

    def poll(self, now: float) -> None:
        for tag in [tag for tag, check in self._checks.items() if now >= check.until]:
            self._end(now, tag)

    def _end(self, now: float, tag: int) -> None:
        check = self._checks.pop(tag)
        if check.doubted:
            self._on_doubt(now, check.segment, check.payload, check.sample)
