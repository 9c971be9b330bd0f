"""Keeps the blocks of unfinished segments on disk, so that a fetch that is killed loses little.

A segment that is done within moments is never saved, so a fast transfer writes each byte once.
One job runs at a time, which keeps the journal's writes in order.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.formats.address import Address
from p2pfountain.formats.payloads.payload import Description
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm.catalogue import FIRST_PAYLOAD
from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.rows import Origin
from p2pfountain.swarm.download.segments import MOST_OPEN
from p2pfountain.swarm.payload_messages import description_fields, read_description, read_selection
from p2pfountain.swarm.store import Journal
from p2pfountain.swarm.uncoded import UNCODED
from p2pfountain.wire.fields import ProtocolError, items, pack, unpack

_YOUNG = 0.1  # seconds; a segment that has been open for less is not saved yet
_QUICK = 0.8  # seconds; nor is one that keeps up the pace to be whole in this time
_LONGEST_WAIT = 0.5  # seconds between saves
_FRACTION_AT_RISK = 0.015  # of all the blocks; beyond this they are saved sooner
_PEERS_EVERY = 2.0  # seconds


@dataclass(slots=True)
class _Mark:
    since: float
    payload: Description | None  # whose blocks they are
    rows: int = 0  # that are saved


def _key(index: int, payload: Description | None) -> int:
    """A payload's blocks are kept under a number that 0.1.0 takes for no segment's."""
    return index + (FIRST_PAYLOAD if payload else 0)


def _heading(payload: Description) -> Saved:
    """A payload's first record. It is one block under a name that is never saved otherwise."""
    described = pack(description_fields(payload))
    return Saved(
        [(UNCODED, 0, 1)], (len(described).to_bytes(2, "little") + described).ljust(BLOCK_SIZE, b"\0")
    )


def _read_heading(saved: Saved) -> Description | None:
    if saved.names != [(UNCODED, 0, 1)]:
        return None
    with suppress(ProtocolError):
        described = saved.data[2 : 2 + int.from_bytes(saved.data[:2], "little")]
        selection, *fields = items(unpack(described, list), 4)
        return read_description(read_selection(selection), *fields)
    return None


class Saver:
    """Writes a fetch's journal. `peers` gives the addresses to keep there for a later run."""

    def __init__(self, journal: Journal, scope: Scope, peers: Callable[[], list[Address]]) -> None:
        self._journal, self._scope, self._peers = journal, scope, peers
        self._marks: dict[int, _Mark] = {}
        self._stale: list[int] = []
        self._spared: set[int] = set()
        self._saved_at = self._peers_at = -math.inf
        self._then: Callable[[], None] | None = None
        self._busy = False

    def load(
        self, begin: Callable[[int, Description | None], Partial | None], is_spared: Callable[[int], bool]
    ) -> list[Partial]:
        """For a job: the segments that an earlier run began. `begin` gives None for an unwanted one.

        The blocks of a segment that `is_spared` stay on disk whatever this run does, for one that wants more.
        """
        partials: list[Partial] = []
        for key in self._journal.segments():
            index = key % FIRST_PAYLOAD
            saved = list(self._journal.read(key, BLOCK_SIZE)) if key != index else None
            payload = _read_heading(saved.pop(0)) if saved else None
            may_begin = len(partials) < MOST_OPEN and index not in self._marks and key == _key(index, payload)
            partial = begin(index, payload) if may_begin else None
            if is_spared(index):
                self._spared.add(key)
            elif partial is None:
                self._journal.discard(key)
            if partial is None:
                continue
            for names, data in self._journal.read(key, partial.code.block_size) if saved is None else saved:
                view = memoryview(data)
                for stream, position, count in names:
                    size = count * partial.code.block_size
                    partial.rows.add(stream, position, view[:size], Origin(None, True))
                    view = view[size:]
            self._marks[index] = _Mark(-math.inf, payload, partial.rows.count)
            partials.append(partial)
        return partials

    def forget(self, index: int) -> None:
        """What was saved of a segment is no longer of use."""
        if (mark := self._marks.pop(index, None)) and mark.rows:
            self._stale += {_key(index, mark.payload)} - self._spared

    def poll(self, now: float, partials: Iterable[Partial], blocks_needed: int) -> None:
        if self._busy:
            return
        due = []
        for partial in partials:
            if partial.rows.count and partial.state is State.RECEIVING and partial.mode is not Mode.UNCODED:
                mark = self._mark_of(now, partial)
                age = now - mark.since
                is_quick = age < _QUICK * min(partial.rows.count / partial.goal, 1)
                if partial.rows.count > mark.rows and age >= _YOUNG and not is_quick:
                    due.append((partial, mark))
        unsaved = sum(partial.rows.count - mark.rows for partial, mark in due)
        waited = now >= self._saved_at + _LONGEST_WAIT
        if unsaved > max(_FRACTION_AT_RISK * blocks_needed, 32) or (waited and (unsaved or self._stale)):
            self._save(now, due)

    def _mark_of(self, now: float, partial: Partial) -> _Mark:
        mark = self._marks.get(partial.index)
        if mark is None or mark.payload != partial.payload:
            self.forget(partial.index)
            mark = self._marks[partial.index] = _Mark(now, partial.payload)
        return mark

    def _save(self, now: float, due: list[tuple[Partial, _Mark]]) -> None:
        journal, stale, self._stale = self._journal, self._stale, []
        records = []
        for partial, mark in due:
            rows, key = partial.rows, _key(partial.index, partial.payload)
            if partial.payload and not mark.rows:
                stale.append(key)
                records.append((key, _heading(partial.payload)))
            # A copy, because the buffer may be put to another use before the job runs.
            data = bytes(rows.view(mark.rows, rows.count - mark.rows))
            records.append((key, Saved(rows.names_from(mark.rows), data)))
            mark.rows = rows.count
        peers = None
        if records and now >= self._peers_at + _PEERS_EVERY:
            peers = self._peers()
            self._peers_at = now if peers else -math.inf

        def work() -> None:
            for index in stale:
                journal.discard(index)
            for index, saved in records:
                journal.append(index, saved)
            if peers:
                journal.keep_peers(peers)

        self._saved_at, self._busy = now, True
        self._scope.submit(work, self._on_saved, self._on_saved)  # A fetch can do without its journal.

    def _on_saved(self, now: float, result: object) -> None:
        self._busy = False
        if self._then:
            self._then()

    def discard_stale(self) -> None:
        """For a job, after `stop`: leave in the journal only what a later run could use."""
        for index in self._stale:
            self._journal.discard(index)

    def stop(self, then: Callable[[], None]) -> None:
        """Call `then` once the journal is left alone. The caller must not poll again."""
        if self._busy:
            self._then = then
        else:
            then()
