"""Whose turn it is to send: within its rate and window, and the node's."""

import math
from collections import Counter

from p2pfountain.kernels.engine.fallback.events import MOST_EVENTS, Events
from p2pfountain.kernels.engine.fallback.session import Pacer, Session
from p2pfountain.kernels.engine.interface import BATCH_TIME, LONGEST_BURST, SENT, SKIPPED
from p2pfountain.kernels.packets import packet_size

_BATCH_BYTES = 65000  # what one call with segmentation offload takes
_LAST_DATA_NUMBER = (1 << 32) - 4096  # the rest are for closing the session
# A timer that fires this late costs no throughput. The first holds until timers have often been later.
_LEAST_LATENESS, _MOST_LATENESS = 0.003, 0.024
_LIMIT_SLACK = 0.1  # an upload limit is an average, so time lost to a stall at either end may be made up for
_HEAD_START = 64  # blocks


class Sender:
    def __init__(self, events: Events) -> None:
        self._events = events
        self._active: dict[Session, None] = {}  # those that may have something to send
        self._groups: Counter[int] = Counter()  # blocks in flight, for each group that has any
        self._in_flight = self._served = 0
        self._limiter = Pacer(-math.inf, 0.0)
        self._lateness = 0.0
        self._bursting: Session | None = None
        self._burst, self._limited, self._begun = 0, False, False
        self.due_at = self._paced_until = math.inf

    def activate(self, session: Session) -> None:
        self._active[session], self.due_at = None, -math.inf

    def look_again(self) -> None:
        if self._active:
            self.due_at = -math.inf

    def remove(self, session: Session) -> None:
        self._active.pop(session, None)
        if self._bursting is session:
            self._bursting = None

    def count(self, session: Session, change: int) -> None:
        """Note a change in its blocks in flight."""
        session.in_flight += change
        if session.tuning.counted and change:
            self._in_flight += change
            self._groups[session.group] += change
            if not self._groups[session.group]:
                del self._groups[session.group]
            if change < 0:
                self.look_again()

    def acknowledge(self, session: Session, top: int) -> None:
        if session.acknowledged < top <= session.number:
            self.count(session, -session.acknowledge(top))
            self.activate(session)

    def transmit(self, now: float) -> tuple[int, bytes, int] | None:
        if now >= self._paced_until:
            # Timers that are late again and again widen the bucket. One stall does not: it would be a burst.
            late = min(now - self._paced_until, _MOST_LATENESS)
            self._lateness += (late - self._lateness) / (12 if late > self._lateness else 48)
            self._paced_until = math.inf
        session = self._bursting or self._choose(now)
        if session is None:
            return None
        self.due_at = now
        if self._bursting:
            batch = self._batch(now, session)
            return (session.index, batch, 1) if batch else None
        packet, item = session.control_packet(now)
        if packet and item and item.tag:
            self._events.add(SENT, session.index, now, session.number - 1, item.tag, 1, 0, False)
        return (session.index, packet, item.copies if item else 1) if packet else None

    def _shared_room(self, group: int) -> int:
        window, turn = self._events.settings.window, self._events.settings.turn
        if not window:
            return LONGEST_BURST
        others = len(self._groups) - (group in self._groups)
        has_part = others and self._groups[group] + turn <= max(window // (others + 1), turn)
        return turn if window - self._in_flight >= turn or has_part else 0

    def _choose(self, now: float) -> Session | None:
        """A session with a control packet due, or else begin a burst of the one that has had least."""
        settings, slack = (
            self._events.settings,
            min(max(1.5 * self._lateness, _LEAST_LATENESS), _MOST_LATENESS),
        )
        limit, limit_at = LONGEST_BURST, math.inf
        if settings.limit:
            limit, limit_at = self._limiter.allowance(now, settings.limit, BATCH_TIME, _LIMIT_SLACK)
        due_at = paced_until = math.inf
        turns = []
        for session in list(reversed(self._active)):
            if session.control or now >= session.window.ack_at:
                return session
            due_at, free = min(due_at, session.window.ack_at), session.tuning.window - session.in_flight
            if not session.queued or free <= 0:
                if session.window.ack_at == math.inf:
                    del self._active[session]
            elif session.number < _LAST_DATA_NUMBER and len(self._events.waiting) < 2 * MOST_EVENTS:
                paced, ready_at = session.pacer.allowance(
                    now, session.tuning.rate, settings.batch_time, slack
                )
                paced_until = min(paced_until, ready_at)
                if not paced:
                    continue
                # A newcomer starts a little behind the others, so that it need not wait.
                session.served = max(session.served, self._served - _HEAD_START)
                if shared := min(self._shared_room(session.group), limit):
                    turns.append((session.served, session.index, session, min(paced, free), shared))
                else:
                    session.held_back, due_at = True, min(due_at, limit_at)
        if turns:
            return self._begin(*min(turns)[2:])
        self.due_at, self._paced_until = min(due_at, paced_until), paced_until
        return None

    def _begin(self, session: Session, own: int, shared: int) -> Session:
        blocks, each = min(own, shared, session.queued), session.tuning.packet_blocks
        self._bursting, self._burst = (
            session,
            blocks - (blocks % each if each < blocks < session.queued else 0),
        )
        self._limited, self._begun, session.held_back = session.held_back or blocks < own, False, False
        self._served = max(self._served, session.served)
        return session

    def _batch(self, now: float, session: Session) -> bytes:
        tuning, batch, total, each = session.tuning, bytearray(), 0, 0
        if session.number >= tuning.skip_at > session.skipped:
            self._events.add(SKIPPED, session.index, now, session.number)
            session.skipped, session.number = session.number, session.number + 1
        going = session.number < _LAST_DATA_NUMBER
        while going and session.blocks and self._burst:
            count = min(session.blocks[0].count, self._burst)
            each = each or min(tuning.packet_blocks, count)
            if not (count := min(count, (_BATCH_BYTES - len(batch)) // packet_size(each) * each)):
                break
            self._note_sent(now, session, count, min(each, count))
            batch += b"".join(session.data_packets(count, each))
            total, self._burst, self._begun = total + count, self._burst - count, True
            if count % each:  # Only the last packet may be shorter.
                break
        if total:
            session.flights.append((session.number, total))
        self.count(session, total)
        session.queued, session.served = session.queued - total, session.served + total
        session.pacer.tokens -= total
        self._limiter.tokens -= total if self._events.settings.limit else 0
        if not (going and self._burst and session.queued):
            self._bursting = None
        if session.queued < tuning.low_water:
            self._events.wake(True)
        return bytes(batch)

    def _note_sent(self, now: float, session: Session, count: int, each: int) -> None:
        tag, waiting = session.blocks[0].tag, self._events.waiting
        last = waiting[-1] if self._begun and waiting else None
        if (
            last
            and last[:2] == [SENT, session.index]
            and last[4] == tag
            and last[3] + last[5] == session.number
        ):
            last[5:7] = last[5] + count, max(last[6], each)
        else:
            self._events.add(SENT, session.index, now, session.number, tag, count, each, self._limited)
