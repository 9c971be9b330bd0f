"""Telling one peer which blocks of unfinished segments we hold, so that it can have them forwarded."""

import math
from collections.abc import Iterable, Iterator

from p2pfountain.swarm import messages, payload_messages
from p2pfountain.swarm.catalogue import Catalogue
from p2pfountain.swarm.download.partial import Partial
from p2pfountain.swarm.download.source import Source
from p2pfountain.wire.session import Session


class Announcer:
    """Announces each block once, and none that the peer, as `source`, has offered to us."""

    def __init__(self, session: Session, source: Source, payloads: Catalogue) -> None:
        self._session, self._source, self._payloads = session, source, payloads
        self._numbers: dict[int, int] = {}  # by segment: that of the payload that it has been told of
        self._told: dict[int, dict[int, int]] = {}  # by segment and stream
        self._counts: dict[int, int] = {}  # by segment: the rows that we had when we last looked
        self._waiting_since, self._gaps = -math.inf, 1.0

    def wait(self, now: float, gaps: float) -> None:
        self._waiting_since, self._gaps = now, gaps

    def is_due(self, now: float, gap: float) -> bool:
        return now >= self._waiting_since + self._gaps * gap

    def announce(self, partials: Iterable[Partial]) -> None:
        for message in messages.hold(self._news(partials)):
            self._session.send(message)

    def _news(self, partials: Iterable[Partial]) -> Iterator[tuple[int, int, int]]:
        source = self._source
        for partial in partials:
            index, rows = partial.index, partial.rows
            if rows.count == self._counts.get(index, 0) or source.has(index):
                continue
            if partial.payload and not source.sends_payloads:
                continue
            self._counts[index] = rows.count
            told, theirs = (
                self._told.setdefault(index, {}),
                source.offers[index] if partial.is_offered_by(source) else {},
            )
            for stream, held in rows.held.items():
                before = told.get(stream, 0)
                if held != before and (news := held & ~(before | theirs.get(stream, 0))):
                    told[stream] = before | news
                    yield self._number_of(partial), stream, news

    def _number_of(self, partial: Partial) -> int:
        index, payload = partial.index, partial.payload
        if payload is None:
            return index
        number = self._payloads.add(index, payload).number
        if self._numbers.get(index) != number:
            self._numbers[index] = number
            self._session.send(payload_messages.receiving(index, number, payload))
        return number

    def look_again(self, segment: int) -> None:
        """The peer has dropped its blocks of a segment, so it may now want those that it had offered."""
        self._counts.pop(segment, None)

    def forget(self, segments: int) -> bool:
        """Forget what was announced of these segments. Returns whether anything was."""
        self._counts = {index: count for index, count in self._counts.items() if not segments >> index & 1}
        self._numbers = {
            index: number for index, number in self._numbers.items() if not segments >> index & 1
        }
        told = [self._told.pop(index) for index in list(self._told) if segments >> index & 1]
        return any(told)
