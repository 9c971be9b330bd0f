"""Which segments each source is asked about, and which may be opened for it, in what form.

A few segments are negotiated ahead of each source's requests, so that no round trip shows.
"""

from collections.abc import Callable, Collection
from functools import partial as bind

from p2pfountain.formats.payloads.payload import WHOLE, Description
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.swarm.coder import FASTER_THAN_ZSTD
from p2pfountain.swarm.download.mode_choice import ModeChoice
from p2pfountain.swarm.download.partial import Mode, Partial
from p2pfountain.swarm.download.payloads.attempt import ASKING, Attempt, Stage
from p2pfountain.swarm.download.payloads.negotiator import Negotiator
from p2pfountain.swarm.download.payloads.source_state import SourceState
from p2pfountain.swarm.download.payloads.takeover import Takeover
from p2pfountain.swarm.download.payloads.twins import Twins
from p2pfountain.swarm.download.segments import SegmentTable
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.peers.peer import ALL

# Segments ahead, for each source. An update takes three round trips for each. Among other fetchers it is
# half as many, since a seeder gives each segment to only one of them.
_AHEAD, _AHEAD_IN_UPDATE = 4, 8
_MOST_UNOPENED = 32
_MOST_WRITING = 6  # beyond this the disk is the bottleneck
_FEW_BLOCKS = 4  # a first copy of so few is not worth a round trip
_LONG_WAIT = 2.0  # seconds for which a segment waits for another, or a source for those that send payloads

Choose = Callable[[Source, int], int]


class Forms:
    """`sources` is the scheduler's own collection."""

    def __init__(
        self,
        inventory: Inventory,
        table: SegmentTable,
        sources: Collection[Source],
        modes: ModeChoice,
        negotiator: Negotiator,
    ) -> None:
        self._inventory, self._table, self._sources, self._modes = inventory, table, sources, modes
        self._negotiator, self._attempts, self._states = negotiator, negotiator.attempts, negotiator.states
        self._may_ask = negotiator.may_ask
        self._takeover = Takeover(inventory, table, sources, negotiator)
        self._twins = Twins()
        self._dormant: dict[int, Partial] = {}  # from the journal, until their payloads are described again
        self._moved_at = 0.0

    def add(self, source: Source) -> None:
        self._states[source] = SourceState()

    def remove(self, source: Source) -> None:
        self._negotiator.remove(source)

    def start_content(self, now: float, twins: Twins) -> None:
        """No source is to blame for the time that has gone into preparing."""
        self._twins, self._moved_at = twins, now
        for state in self._states.values():
            state.be_patient(now, self._negotiator.listener.bytes_left())

    def resume(self, now: float, partial: Partial) -> None:
        """Take a segment that an earlier run began."""
        if partial.payload is None:
            self._negotiator.plain |= 1 << partial.index
        elif not self._negotiator.is_enabled:
            partial.release()
            return
        elif partial.payload.selection == WHOLE:
            self._negotiator.adopt(now, None, partial.index, partial.payload).rows = partial.rows.count
        else:
            self._dormant[partial.index], self._negotiator.saved[partial.index] = partial, partial.payload
            return
        self._table.adopt(partial)

    def on_verified(self, now: float, index: int) -> None:
        self._moved_at = now
        self._twins.on_verified(index)
        self._negotiator.forget(index)
        self._take_saved(index, None)

    def _take_saved(self, index: int, payload: Description | None) -> Partial | None:
        self._negotiator.saved.pop(index, None)
        partial = self._dormant.pop(index, None)
        if partial and partial.payload != payload:
            partial.release()
            return None
        return partial

    # What a source may be asked

    def _unclaimed(self) -> int:
        """The set of missing segments that have no attempt but a plain one, and no twin on its way."""
        table, twins = self._table, self._twins
        taken = [index for index, attempt in self._attempts.items() if not attempt.is_plain]
        begun = twins.of([*taken, *(partial.index for partial in table.partials)])
        return table.missing & ~(bits.of(taken) | begun | twins.copyable)

    def _negotiable_elsewhere(self, now: float, source: Source) -> int:
        """The set of segments that `source` is to leave to one that sends payloads."""
        able = [one for one in self._sources if self._may_ask(now, one) and one.answering and not one.strikes]
        is_left = source.sends_payloads or self._are_quicker(now, able, source)
        return bits.union(one.have for one in able) if is_left else 0

    def _are_quicker(self, now: float, able: list[Source], source: Source) -> bool:
        """Whether the payloads of the `able` sources bring more than plain segments from `source` would."""
        negotiator, rate = self._negotiator, sum(one.rate for one in able)
        plain, packed = negotiator.tally.plain_bytes, negotiator.tally.payload_bytes
        if not plain or not rate:
            pays = 3 * packed < 2 * plain or negotiator.assembler.old is not None
            return pays and now < self._moved_at + _LONG_WAIT
        rate *= plain / packed
        ends_soon = negotiator.listener.bytes_left() < _LONG_WAIT * rate * BLOCK_SIZE
        # One that has no rate yet gets a segment, and so a rate.
        return 3 * packed < 2 * plain and (ends_soon or rate > source.rate > 0)

    def plain_for(self, now: float, source: Source) -> int:
        """The set of missing segments that may be opened plain for `source`."""
        negotiator, unclaimed = self._negotiator, self._unclaimed()
        answered = [index for index, one in self._attempts.items() if one.is_plain]
        decided = negotiator.plain | bits.of(answered) | self._twins.of(answered)
        if self._may_ask(now, source):
            return unclaimed & decided
        if now < self._states[source].plain_until and not negotiator.assembler.old:
            return unclaimed
        return unclaimed & (decided | ~self._negotiable_elsewhere(now, source))

    def payloads_for(self, source: Source) -> int:
        """The set of missing segments whose payloads `source` is ready to send."""
        ready = (
            index
            for index, attempt in self._attempts.items()
            if attempt.stage is Stage.READY
            and attempt.description
            and source.vouches_for(index, attempt.description)
        )
        return bits.of(ready) & self._table.missing

    def awaited_from(self, source: Source) -> int:
        """The set of segments that `source` has been asked about."""
        asked = (
            index for index, one in self._attempts.items() if one.source is source and one.stage in ASKING
        )
        return bits.of(asked)

    def open(self, now: float, index: int, mode: Mode) -> Partial:
        attempt = self._attempts.get(index)
        payload = attempt.description if attempt else None
        saved = self._take_saved(index, payload)
        if attempt:
            attempt.since, attempt.rows = now, saved.rows.count if saved else 0
        if payload is None:
            self._negotiator.plain |= 1 << index  # What is known of its blocks holds for no other form.
        return self._table.adopt(saved) if saved else self._table.open(index, mode, payload)

    def open_for_offer(self, now: float, source: Source, index: int) -> Partial | None:
        """Open a missing segment in the form in which `source` holds blocks of it, if that suits."""
        negotiator, attempt = self._negotiator, self._attempts.get(index)
        offered = source.offered_as.get(index)
        if attempt and attempt.stage is Stage.READY:
            suits = attempt.description == offered and (offered or self._unclaimed() >> index & 1)
            return self.open(now, index, Mode.CODED) if suits else None
        if not self._unclaimed() >> index & 1:
            return None
        is_decided = bool(negotiator.plain >> index & 1)
        if negotiator.assembler.old and not is_decided:
            holders = (one for one in self._sources if one.has(index) and self._may_ask(now, one))
            if any(holders):
                return None
        if offered is not None:
            is_whole = offered.selection == WHOLE and offered.length < self._inventory.segment(index).length
            takes_it = (
                self._negotiator.is_enabled and negotiator.compresses and not negotiator.has_failed(index)
            )
            if is_decided or not (is_whole and takes_it):
                return None
            negotiator.adopt(now, source, index, offered)
        return self.open(now, index, Mode.CODED)

    # Negotiating ahead

    def look_ahead(self, now: float, source: Source, choose: Choose) -> None:
        """Begin attempts for `source`. `choose` picks one of a set of segments."""
        if not source.have or not self._may_ask(now, source):
            return
        negotiator, state, attempts = self._negotiator, self._states[source], self._attempts
        for partial in self._table.partials:
            if partial.payload and partial.shortfall > 0 and not any(map(partial.is_held_by, self._sources)):
                self._join(source, attempts[partial.index])
        unopened = [one for one in attempts.values() if not self._table.get(one.segment)]
        if sum(one.stage is Stage.WRITING for one in unopened) >= _MOST_WRITING:
            return
        others = [one for one in self._sources if one is not source]
        allowed = ALL if source.allowed is None else source.allowed
        most = _AHEAD_IN_UPDATE if negotiator.assembler.old else _AHEAD
        most //= 2 if any(one.have != ALL for one in others) else 1
        urgent = self._table.priorities.urgent & self._table.missing & source.have or ALL
        room = most - sum(
            one.source is source
            and urgent >> one.segment & 1
            and one.stage not in (Stage.DEFERRED, Stage.WRITING)
            and (not one.is_plain or allowed >> one.segment & 1)
            for one in unopened
        )
        room = min(room, _MOST_UNOPENED - len(unopened) if urgent == ALL else room)
        while room > 0 and (choices := urgent & self._to_ask_about(now, source, others)):
            # A plain segment needs a super-seeder's allowance, and a payload does not.
            if not (choices := choices & allowed or (0 if state.gave_plain else choices)):
                return
            index = choose(source, choices)
            if self._inventory.message_blocks(index) <= _FEW_BLOCKS and not negotiator.assembler.old:
                negotiator.plain |= 1 << index
            else:
                negotiator.begin(now, source, index)
            room -= 1

    def _to_ask_about(self, now: float, source: Source, others: list[Source]) -> int:
        state, begun = self._states[source], bits.of(self._attempts) | self._twins.of(self._attempts)
        choices = self._unclaimed() & source.have & ~(self._negotiator.plain | state.referred | begun)
        for other in others:
            if other.answering and not other.strikes and other.trust.believes(False):
                if state.is_spared:
                    choices &= ~(other.have | bits.of(other.offers))
                elif state.keyless and self._negotiator.assembler.old and self._may_ask(now, other):
                    choices &= ~(state.keyless & other.have & ~self._states[other].keyless)
        return choices

    def on_idle(self, now: float, source: Source) -> None:
        """`source` has nothing to send, so let it help with the payloads that others have described."""
        mine = (one.source is source and one.stage in ASKING for one in self._attempts.values())
        if not source.outstanding and self._may_ask(now, source) and not any(mine):
            for attempt in self._attempts.values():
                if attempt.stage is Stage.READY and self._join(source, attempt):
                    return

    def _join(self, source: Source, attempt: Attempt) -> bool:
        index, description, state = attempt.segment, attempt.description, self._states[source]
        if not description or source in attempt.joined or source.vouches_for(index, description):
            return False
        if not source.has(index) or state.is_spared or state.referred >> index & 1:
            return False
        attempt.joined.add(source)
        self._negotiator.join(source, attempt)
        return True

    # Reviews

    def review(self, now: float, loop_lag: float, is_throttled: bool) -> None:
        self._moved_at = self._moved_at or now
        for source, state in self._states.items():
            if state.has_referred:
                others = [one for one in self._sources if one is not source and one.answering]
                state.review(now, source, others, self._negotiator.listener.bytes_left(), loop_lag)
            is_costly = state.gave_plain and source.is_near and self._modes.is_busy
            if source.rate > FASTER_THAN_ZSTD or is_costly:
                state.on_fast_path(now)
        for attempt in list(self._attempts.values()):
            if not self._table.get(attempt.segment):
                self._review_unopened(now, attempt)
        self._takeover.review(now, loop_lag, is_throttled)
        self._copy_twins(now)

    def _review_unopened(self, now: float, attempt: Attempt) -> None:
        index, negotiator, has_waited = attempt.segment, self._negotiator, now > attempt.since + _LONG_WAIT
        if attempt.stage in (Stage.WRITING, Stage.SEARCHING):
            return
        if not self._table.missing >> index & 1 or self._twins.copyable >> index & 1:
            negotiator.forget(index)
        elif attempt.stage is Stage.DEFERRED:
            if attempt.waits_for not in self._attempts:
                negotiator.settle(now, attempt)
            elif has_waited and not self._table.get(attempt.waits_for):
                negotiator.settle(now, attempt, may_wait=False)
        elif attempt.is_plain and has_waited and len(self._attempts) >= _MOST_UNOPENED:
            negotiator.plain |= 1 << index
            negotiator.forget(index)
        elif attempt.description and not any(
            one.trust.believes(False) for one in negotiator.senders_of(attempt)
        ):
            negotiator.forget(index)

    def _copy_twins(self, now: float) -> None:
        negotiator, twins = self._negotiator, self._twins
        room = _MOST_WRITING - sum(one.stage is Stage.WRITING for one in self._attempts.values())
        while room > 0 and (due := twins.copyable & self._table.missing & ~bits.of(self._attempts)):
            index, room = bits.lowest(due), room - 1
            work = bind(negotiator.assembler.copy, twins.original_of(index), index)
            negotiator.write(
                now, Attempt(index, None, Stage.WRITING, now), work, bind(self._on_no_copy, index)
            )

    def _on_no_copy(self, index: int) -> None:
        self._twins.give_up(index)
        self._negotiator.forget(index)
