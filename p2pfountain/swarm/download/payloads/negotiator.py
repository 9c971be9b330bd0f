"""Settling the form in which each segment crosses, before it is opened.

Over an old copy a source is asked for the keys of the segment's groups, then for those of the chunks in the
missing groups, and then for a payload of the missing chunks. A first copy asks at once for the whole segment
as a payload, with its keys. What fails is tried again in the next simpler form, and the plain segment is the
last.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from p2pfountain.formats.payloads.chunks import unpack_keys
from p2pfountain.formats.payloads.payload import STORED, WHOLE, Description, Selection
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm.download.payloads.assembler import Assembler
from p2pfountain.swarm.download.payloads.attempt import ASKING, Attempt, Stage
from p2pfountain.swarm.download.payloads.pieces import Pieces
from p2pfountain.swarm.download.payloads.source_state import SourceState
from p2pfountain.swarm.download.source import Source
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.payload_messages import Refusal
from p2pfountain.swarm.peers.trust import Standing
from p2pfountain.wire.fields import ProtocolError

_WORTH_A_DELTA = 32  # it must save this part of the segment; all fetchers agree on a whole payload
_WORTH_WAITING, _LEAST_SHARED = 16, 1 << 15  # the same for a segment on its way, and at least these bytes
_MOST_ASKED = 1024  # requests that are remembered; a source may never answer


class NegotiationListener(Protocol):
    def on_negotiated(self) -> None:
        """Some source may have something new to do."""

    def on_assembled(self, now: float, segment: int, reused: int) -> None:
        """A segment that was never opened has been verified and written."""

    def bytes_left(self) -> int: ...


class _Asked(NamedTuple):
    source: Source
    attempt: Attempt
    selection: Selection
    is_join: bool  # it is for a payload that another source has described


@dataclass(slots=True)
class Tally:
    """Over the segments that sources have answered for."""

    plain_bytes: int = 0
    payload_bytes: int = 0


class Negotiator:
    """Has an attempt for each segment from its first request until it is verified."""

    def __init__(
        self, inventory: Inventory, assembler: Assembler, scope: Scope, listener: NegotiationListener
    ) -> None:
        self._inventory, self.assembler, self._scope, self.listener = inventory, assembler, scope, listener
        self.is_enabled = self.compresses = True
        self.attempts: dict[int, Attempt] = {}
        self.states: dict[Source, SourceState] = {}
        self.plain = 0  # the set of segments that take no other form
        self.private = 0  # the set of those that cannot be read back
        self.saved: dict[int, Description] = {}  # by segment: payloads of which the journal has blocks
        self.tally = Tally()
        self._failures: Counter[int] = Counter()
        self._asked: dict[int, _Asked] = {}
        self._tags = itertools.count()
        self._coming: dict[int, int] = {}  # by the key of a chunk: the segment that will bring it

    # Asking

    def may_ask(self, now: float, source: Source) -> bool:
        state = self.states[source]
        is_able = self.is_enabled and source.sends_payloads and source.trust.believes(False)
        is_too_fast = now < state.plain_until and not self.assembler.old
        return is_able and now >= state.rests_until and not is_too_fast

    def senders_of(self, attempt: Attempt) -> list[Source]:
        """The sources that have said that they make its payload."""
        index, description = attempt.segment, attempt.description
        return [
            one
            for one in self.states
            if description and one.has(index) and one.vouches_for(index, description)
        ]

    def begin(self, now: float, source: Source, segment: int) -> None:
        assembler = self.assembler
        attempt = self.attempts[segment] = Attempt(segment, source, Stage.GROUPS, now)
        takes_chunks = (
            assembler.reuses
            and segment >= self._inventory.first_content
            and segment not in self._failures
            and not self.states[source].keyless >> segment & 1
        )
        if takes_chunks and assembler.old:
            self._ask_for_keys(now, attempt, Stage.GROUPS, 0)
        elif takes_chunks:
            self._ask_for_payload(now, attempt, Selection(assembler.chunker.size_bits))
        else:
            self._ask_for_whole(now, attempt)

    def adopt(self, now: float, source: Source | None, segment: int, description: Description) -> Attempt:
        """Take a whole payload that no source has been asked for."""
        self.attempts[segment] = Attempt(segment, source, Stage.READY, now, None, True, WHOLE, description)
        return self.attempts[segment]

    def join(self, source: Source, attempt: Attempt) -> None:
        """Ask a further source to make the attempt's payload."""
        assert attempt.description
        selection, level = attempt.description[:2]
        tag = self._note(_Asked(source, attempt, selection, True))
        source.send_payload_request(tag, attempt.segment, selection, level, self.states[source].urgency)

    def _note(self, asked: _Asked) -> int:
        self._asked[tag := next(self._tags)] = asked
        if len(self._asked) > _MOST_ASKED:
            self._drop_asked(next(iter(self._asked)))
        return tag

    def _drop_asked(self, tag: int) -> None:
        asked = self._asked.pop(tag)
        if not asked.is_join and self._is_current(asked.attempt):
            self.forget(asked.attempt.segment)

    def _ask_for_keys(self, now: float, attempt: Attempt, stage: Stage, groups: int) -> None:
        source, selection = attempt.source, Selection(self.assembler.chunker.size_bits, groups)
        assert source
        attempt.enter(now, stage)
        tag = self._note(_Asked(source, attempt, selection, False))
        source.send_index_request(tag, attempt.segment, selection, self.states[source].urgency)

    def _ask_for_payload(self, now: float, attempt: Attempt, selection: Selection) -> None:
        source, saved = attempt.source, self.saved.get(attempt.segment)
        if source not in self.states:
            self.forget(attempt.segment)
            return
        attempt.enter(now, Stage.PAYLOAD)
        level = STORED if not self.compresses else saved.level if saved else None
        tag = self._note(_Asked(source, attempt, selection, False))
        source.send_payload_request(tag, attempt.segment, selection, level, self.states[source].urgency)

    def _ask_for_whole(self, now: float, attempt: Attempt) -> None:
        attempt.is_settled = True
        if self.compresses:
            self._ask_for_payload(now, attempt, WHOLE)
        else:
            self._go_on(now, attempt)

    # Replies

    def _is_current(self, attempt: Attempt) -> bool:
        return self.attempts.get(attempt.segment) is attempt

    def _reply_to(self, now: float, source: Source, tag: int, is_last: bool = True) -> _Asked | None:
        asked = self._asked.get(tag)
        if asked is None or asked.source is not source:
            return None
        if is_last:
            del self._asked[tag]
        self.states[source].heard_at = now
        self.listener.on_negotiated()
        if asked.is_join:
            asked.attempt.unable.add(source)  # until `on_payload` sees the same description
        return asked if self._is_current(asked.attempt) else None

    def on_index(self, now: float, source: Source, tag: int, data: bytes) -> None:
        asked = self._reply_to(now, source, tag, is_last=False)
        if asked is None or asked.is_join or asked.attempt.is_settled:
            return
        try:
            keys = unpack_keys(data)
        except ValueError:
            raise ProtocolError("an index that is not whole keys") from None
        attempt, length = asked.attempt, self._inventory.segment(asked.attempt.segment).length
        if attempt.stage is Stage.CHUNKS and attempt.pieces:
            attempt.pieces.divide(keys)
        else:
            attempt.pieces = Pieces(asked.selection.size_bits, keys, length, attempt.stage is Stage.PAYLOAD)
        if attempt.stage is Stage.PAYLOAD:
            return
        del self._asked[tag]
        pieces = attempt.pieces
        self.assembler.look_up(pieces)
        if attempt.stage is Stage.GROUPS and (groups := pieces.missing_groups()):
            self._ask_for_keys(now, attempt, Stage.CHUNKS, groups)
        elif 0 < pieces.missing_bytes < length:
            attempt.enter(now, Stage.SEARCHING)
            work = partial(self.assembler.match_ends, pieces)
            self._scope.submit(work, lambda now, _: self.settle(now, attempt), self._scope.fail)
        else:
            self.settle(now, attempt)

    def on_payload(self, now: float, source: Source, tag: int, number: int, fields: Description) -> None:
        """`fields` has all of the description but its selection, which was ours to say."""
        if (asked := self._reply_to(now, source, tag)) is None:
            return
        attempt = asked.attempt
        description = fields._replace(selection=asked.selection if asked.is_join else attempt.selection)
        if description.length >= self._inventory.segment(attempt.segment).length:
            raise ProtocolError("a payload that is no smaller than its segment")
        source.describe(attempt.segment, number, description, is_vouched=True)
        if description == attempt.description:
            attempt.unable.discard(source)
        if not asked.is_join and attempt.stage is Stage.PAYLOAD:
            attempt.description = description
            self._on_answer(now, attempt, description.length)
        elif not asked.is_join:
            raise ProtocolError("a payload in reply to a request for keys")

    def on_inline(self, now: float, source: Source, tag: int, level: int, data: bytes) -> None:
        if (asked := self._reply_to(now, source, tag)) is None or asked.is_join:
            return
        if asked.attempt.stage is not Stage.PAYLOAD:
            raise ProtocolError("a payload in reply to a request for keys")
        asked.attempt.inline = level, data
        self._on_answer(now, asked.attempt, len(data))

    def on_refusal(self, now: float, source: Source, tag: int, reason: Refusal) -> None:
        if (asked := self._reply_to(now, source, tag)) is None:
            return
        attempt, state = asked.attempt, self.states[source]
        if is_referral := reason in (Refusal.REFERRED, Refusal.FORMER):
            left = self.listener.bytes_left()
            state.on_referral(now, attempt.segment, left, is_to_former=reason is Refusal.FORMER)
            attempt.joined.discard(source)
            attempt.unable.discard(source)
        elif reason is Refusal.FAST:
            state.on_fast_path(now)
        if asked.is_join:
            return
        if is_referral:
            self.forget(attempt.segment)
        elif attempt.stage is Stage.PAYLOAD and attempt.selection == WHOLE:
            self._on_answer(now, attempt, None)
        else:
            state.keyless |= 1 << attempt.segment
            self.forget(attempt.segment)

    def _on_answer(self, now: float, attempt: Attempt, size: int | None) -> None:
        assert attempt.source
        length = self._inventory.segment(attempt.segment).length
        self.states[attempt.source].gave_plain = size is None
        self.tally.plain_bytes += length
        self.tally.payload_bytes += size or length
        if attempt.pieces and not attempt.is_settled and not attempt.inline:
            self.settle(now, attempt)
        else:
            self._go_on(now, attempt)

    # Deciding

    def settle(self, now: float, attempt: Attempt, may_wait: bool = True) -> None:
        """Decide what to fetch, now that the segment's chunks are known."""
        pieces, assembler = attempt.pieces, self.assembler
        if not pieces or not self._is_current(attempt):
            return
        self.listener.on_negotiated()
        assembler.look_up(pieces)
        if may_wait and (other := self._worth_waiting_for(pieces)) is not None:
            attempt.enter(now, Stage.DEFERRED)
            attempt.waits_for = other
            return
        attempt.is_settled = True
        assembler.find_repeats(pieces)
        if not self.private >> attempt.segment & 1:
            for piece in pieces.missing():
                self._coming.setdefault(piece.key, attempt.segment)
        if pieces.length - pieces.missing_bytes >= pieces.length // _WORTH_A_DELTA + 1:
            attempt.selection, attempt.description = pieces.selection(), None
            if pieces.missing_bytes:
                self._ask_for_payload(now, attempt, attempt.selection)
            else:
                attempt.inline = STORED, b""
                self._go_on(now, attempt)
        elif assembler.old:
            self._ask_for_whole(now, attempt)
        else:
            self._go_on(now, attempt)

    def _worth_waiting_for(self, pieces: Pieces) -> int | None:
        shared: Counter[int] = Counter()
        for piece in pieces.missing():
            if (other := self._coming.get(piece.key)) is not None:
                shared[other] += piece.end - piece.start
        is_much = shared.total() >= max(pieces.missing_bytes // _WORTH_WAITING, _LEAST_SHARED)
        return shared.most_common(1)[0][0] if is_much else None

    def _go_on(self, now: float, attempt: Attempt) -> None:
        if attempt.inline is None:
            attempt.enter(now, Stage.READY)
            return
        work = partial(self.assemble, attempt, *attempt.inline)
        self.write(now, attempt, work, partial(self.on_wrong, attempt))

    def assemble(self, attempt: Attempt, level: int, data: bytes | memoryview) -> bool:
        """For a job: make and write the attempt's segment from its payload. False if it comes out wrong."""
        if is_right := self.assembler.assemble(attempt.segment, attempt.delta, level, data):
            self.learn(attempt)
        return is_right

    def learn(self, attempt: Attempt) -> None:
        """For a job, once the attempt's segment is written."""
        if attempt.pieces and not self.private >> attempt.segment & 1:
            self.assembler.learn(attempt.segment, attempt.pieces)

    def write(
        self, now: float, attempt: Attempt, work: Callable[[], bool], on_wrong: Callable[[], None]
    ) -> None:
        """Have a job make a segment that is not opened."""

        def done(now: float, is_right: bool) -> None:
            if is_right:
                self.listener.on_assembled(now, attempt.segment, self.reused_by(attempt))
            else:
                on_wrong()
            self.listener.on_negotiated()

        attempt.enter(now, Stage.WRITING)
        self.attempts[attempt.segment] = attempt
        self._scope.submit(work, done, self._scope.fail)

    def reused_by(self, attempt: Attempt) -> int:
        """The bytes of its segment that do not cross."""
        length = self._inventory.segment(attempt.segment).length
        if attempt.delta:
            return length - attempt.delta.missing_bytes
        return 0 if attempt.source or attempt.description else length

    # Ending

    def on_wrong(self, attempt: Attempt) -> None:
        """Its payload was as described, and the segment made of it is not the manifest's."""
        source, description = attempt.source, attempt.description
        if attempt.delta:  # It proves nothing: our own files may have changed.
            if source in self.states:
                self.states[source].on_false_index()
        elif source and (description is None or source.vouches_for(attempt.segment, description)):
            source.convict()
        elif source:
            source.trust.move(True, Standing.FALSE)
        self.fail(attempt.segment)

    def fail(self, segment: int) -> None:
        """Begin again: the first time with a whole payload from a source that has the segment, then plain."""
        self._failures[segment] += 1
        self.plain |= (self._failures[segment] > 1) << segment
        self.forget(segment)

    def has_failed(self, segment: int) -> bool:
        return segment in self._failures

    def forget(self, segment: int) -> None:
        if (attempt := self.attempts.pop(segment, None)) and attempt.pieces and attempt.is_settled:
            for piece in attempt.pieces.missing():
                if self._coming.get(piece.key) == segment:
                    del self._coming[piece.key]

    def remove(self, source: Source) -> None:
        self.states.pop(source, None)
        for tag in [tag for tag, asked in self._asked.items() if asked.source is source]:
            del self._asked[tag]
        for attempt in [one for one in self.attempts.values() if one.source is source]:
            if attempt.stage in ASKING:
                self.forget(attempt.segment)
