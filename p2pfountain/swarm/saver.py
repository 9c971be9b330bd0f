"""Keeps the blocks of unfinished segments on disk, so that a fetch that is killed loses little.

A segment that is done within moments is never saved, so a fast transfer writes each byte once.
One job runs at a time, which keeps the journal's writes in order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from p2pfountain.files.target.journal import Saved
from p2pfountain.runtime.jobs import Job, Journal
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.rows import Origin
from p2pfountain.swarm.schedule import MOST_OPEN, Schedule

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_YOUNG = 0.1  # seconds
_LONGEST_WAIT = 0.5
_SHARE_AT_RISK = 0.015  # of all the blocks; beyond this they are saved sooner
_PEERS_EVERY = 2.0


@dataclass(slots=True)
class _Mark:
    since: float
    rows: int = 0  # that are saved


class Saver:
    def __init__(self, share: "Share", schedule: Schedule, journal: Journal) -> None:
        self._share, self._schedule, self._journal = share, schedule, journal
        self._marks: dict[int, _Mark] = {}
        self._stale: list[int] = []
        self._saved_at = self._peers_at = -math.inf
        self._then: Callable[[], None] | None = None
        self._busy = False

    def load(self, begin: Callable[[int], Partial | None]) -> list[Partial]:
        """For a job. `begin` gives None for a segment that is not wanted."""
        partials: list[Partial] = []
        for index in self._journal.segments():
            partial = begin(index) if len(partials) < MOST_OPEN else None
            if partial is None:
                self._journal.discard(index)
                continue
            for names, data in self._journal.read(index, partial.code.block_size):
                view = memoryview(data)
                for stream, position, count in names:
                    size = count * partial.code.block_size
                    partial.rows.add(stream, position, view[:size], Origin(None, True))
                    view = view[size:]
            self._marks[index] = _Mark(-math.inf, partial.rows.count)
            partials.append(partial)
        return partials

    def forget(self, index: int) -> None:
        if (mark := self._marks.pop(index, None)) and mark.rows:
            self._stale.append(index)

    def poll(self, now: float, blocks_needed: int) -> None:
        if self._busy:
            return
        due = []
        for index, partial in self._schedule.open.items():
            if (
                partial.rows.count
                and index >= self._share.first_content
                and not (partial.solving or partial.plain)
            ):
                mark = self._marks.get(index) or self._marks.setdefault(index, _Mark(now))
                if partial.rows.count > mark.rows and now >= mark.since + _YOUNG and not partial.disputed:
                    due.append((partial, mark))
        unsaved = sum(partial.rows.count - mark.rows for partial, mark in due)
        waited = now >= self._saved_at + _LONGEST_WAIT
        if unsaved > max(_SHARE_AT_RISK * blocks_needed, 32) or (waited and (unsaved or self._stale)):
            self._save(now, due)

    def _save(self, now: float, due: list[tuple[Partial, _Mark]]) -> None:
        journal, stale, self._stale = self._journal, self._stale, []
        records = []
        for partial, mark in due:
            rows = partial.rows
            # A copy, because the buffer may be put to another use before the job runs.
            data = bytes(rows.view(mark.rows, rows.count - mark.rows))
            records.append((partial.index, Saved(rows.names_from(mark.rows), data)))
            mark.rows = rows.count
        peers = None
        if records and now >= self._peers_at + _PEERS_EVERY:
            peers = self._share.neighbours.worth_keeping()
            self._peers_at = now if peers else -math.inf

        def work() -> None:
            for index in stale:
                journal.discard(index)
            for index, saved in records:
                journal.append(index, saved)
            if peers:
                journal.keep_peers(peers)

        self._saved_at, self._busy = now, True
        self._share.host.jobs.append(Job(self._share, work, self._on_saved, self._on_saved))

    def _on_saved(self, now: float, result: object) -> None:
        self._busy = False
        # A fetch that was cancelled meanwhile is about to close its target.
        if self._then and self._share.download:
            self._then()

    def stop(self, then: Callable[[], None]) -> None:
        """Save no more, and call `then` once the journal is left alone."""
        if self._busy:
            self._then = then
        else:
            then()
