"""Super-seeding: each part of a seeder's first copy goes out once, and the fetchers trade.

While two or more fetchers lack something that none of them has, each may ask only for what it is
allowed. A segment goes to one fetcher where possible, which can then verify it without trusting any
other. Once a whole copy is out, or the fetchers stop taking it, anyone may ask for anything.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from random import Random

from p2pfountain.runtime import bits
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm import messages
from p2pfountain.swarm.catalogue import FIRST_PAYLOAD
from p2pfountain.swarm.coder import enough
from p2pfountain.swarm.inventory import Inventory
from p2pfountain.swarm.peers.peer import Peer
from p2pfountain.wire.terms import UNCODED_ALLOWANCES

_SLOTS = 16  # fetchers served at once; the others get the blocks from these
_LONGEST_SLOT = 10.0  # seconds that one keeps its slot while others wait
_MOST_BEGUN = 12  # segments on their way out at once, since every fetcher keeps each of them open
_MOST_TRACKED = 1024  # begun segments; only a peer that finishes nothing can begin more
_PORTION = 128  # blocks: the least allowance that a slot is kept ahead by
_LAST_PORTION = 32
_LEEWAY = 64  # blocks; credit also makes up for surplus blocks, so it may exceed the allowance
_TICK = 0.2
_ROUNDS_OF_GRACE = 16  # a fetcher's credit and allowance together are about this many round trips' worth
_PATIENCE = (
    2.0  # seconds, with a fetcher that uses none of its allowance, and with a swarm that takes nothing
)
# A few peers could prolong it for ever, by taking their part slowly or by losing it again and again. So it
# also ends after this many seconds at a crawl, or after the last allowance, or once this many copies are out.
_LONGEST_CRAWL, _LONGEST_TAIL, _MOST_COPIES = 6.0, 15.0, 2


@dataclass(slots=True)
class _Account:
    credit: Callable[[], int]  # gives the peer's outstanding credit
    allowed: Counter[int] = field(default_factory=Counter)
    taken: int = 0  # the set of segments that it was granted credit for, and lacks
    segment: int = -1
    asked_at: float = math.inf


@dataclass(slots=True)
class _Pace:
    """How fast the copy is going out."""

    sent_at: float
    steady_at: float  # when a tick last sent over an eighth of the peak
    brisk_at: float  # and over a quarter
    total: int = 0
    peak: int = 0  # blocks in a tick
    all_allowed_at: float = math.inf

    def add(self, now: float, sent: int) -> None:
        self.total, self.peak = self.total + sent, max(self.peak, sent)
        self.sent_at = now if sent else self.sent_at
        self.steady_at = now if 8 * sent > self.peak else self.steady_at
        self.brisk_at = now if 4 * sent > self.peak else self.brisk_at


class SuperSeeding:
    """The allowances of one share's fetchers."""

    def __init__(self, inventory: Inventory, scope: Scope, random: Random) -> None:
        self._inventory, self._scope, self._random = inventory, scope, random
        self._first_copy = False  # it is not out yet
        self._accounts: dict[Peer, _Account] = {}
        self._slots: dict[Peer, float] = {}  # since when
        self._queue: dict[Peer, None] = {}
        self._untouched = 0  # the set of segments of which nothing has been allowed
        self._left: dict[int, int] = {}  # by begun segment: blocks not yet allowed to anyone
        self._begun_blocks = 0  # in the segments that have been begun, each counted once
        self._ever_begun = 0
        self._pace = _Pace(0.0, 0.0, 0.0)
        self._tick_at = math.inf
        self.sent = 0  # blocks since the last tick, for uploads to add to

    @property
    def in_force(self) -> bool:
        return self._tick_at < math.inf

    @property
    def awaits_newcomer(self) -> bool:
        """Whether it would be in force for the next fetcher to arrive."""
        return self._first_copy and bool(self._accounts)

    def reset(self) -> None:
        """Nobody is fetching, so the swarm is taken to have nothing."""
        self._first_copy, self._tick_at = self._inventory.whole, math.inf
        self._untouched = self._content(self._inventory.have)
        self._begun_blocks = self._ever_begun = 0
        self._left.clear()

    def _content(self, segments: int) -> int:
        return segments >> self._inventory.first_content << self._inventory.first_content

    def add(self, now: float, peer: Peer, credit: Callable[[], int]) -> bool:
        """Take on a fetcher. Returns whether it has been told to wait for allowances."""
        if not self._first_copy:
            return False
        self._accounts[peer], self._queue[peer] = _Account(credit), None
        if self.in_force:
            peer.session.send(messages.super_seeding(True))
        elif len(self._accounts) > 1:
            for told in self._accounts:
                told.session.send(messages.super_seeding(True))
            self.sent, self._pace, self._tick_at = 0, _Pace(now, now, now), now
            self._scope.watch(self)
        if self.in_force:
            self._fill_slots(now)
        return self.in_force

    def on_given(self, segment: int) -> None:
        """A segment goes out as a payload, and so needs no allowances."""
        self._take(segment, messages.MAX_POSITION)

    def on_have(self, peer: Peer, segments: int) -> None:
        if account := self._accounts.get(peer):
            self._untouched &= ~segments
            account.taken &= ~segments
            for segment in [s for s in {*self._left, *account.allowed} if segments >> s & 1]:
                self._left.pop(segment, None)
                del account.allowed[segment]

    def remove(self, peer: Peer, others: Iterable[Peer]) -> None:
        """Whatever has left the swarm with `peer` must go out again."""
        if account := self._accounts.pop(peer, None):
            self._slots.pop(peer, None)
            self._queue.pop(peer, None)
            self._revoke(account)
            lost = 0 if peer.whole else (peer.have | account.taken) & self._inventory.have
            for other in others if lost else ():
                lost &= ~other.have
            self._untouched |= self._content(lost)
            self._left = {segment: left for segment, left in self._left.items() if not lost >> segment & 1}

    def grant(self, now: float, peer: Peer, segment: int, count: int) -> int:
        """How much of this credit to accept."""
        account = self._accounts.get(peer)
        if account is None or not self._inventory.first_content <= segment < FIRST_PAYLOAD:
            return count
        if not self.in_force:
            self._take(segment, count)
        elif segment in account.allowed:
            count = min(count, account.allowed[segment] + _LEEWAY)
            account.allowed[segment] -= count
            if account.allowed[segment] <= 0:
                del account.allowed[segment]
            account.asked_at = now
            self._serve(now, peer, count)
        else:
            return 0
        account.taken |= 1 << segment
        if len(self._left) > _MOST_TRACKED:
            self._end()
        return count

    def grant_uncoded(self, now: float, peer: Peer, segment: int) -> bool:
        """Whether `peer` may take a segment uncoded, and so all of it."""
        account = self._accounts.get(peer)
        if account is None or not self._inventory.first_content <= segment < FIRST_PAYLOAD:
            return True
        is_its = segment in account.allowed or account.taken >> segment & 1
        if self.in_force and not is_its and peer.session.terms.version >= UNCODED_ALLOWANCES:
            return False
        self._take(segment, messages.MAX_POSITION)
        del account.allowed[segment]
        account.taken |= 1 << segment
        account.asked_at = now
        if self.in_force:
            self._serve(now, peer)
        return True

    def refund(self, peer: Peer, segment: int, count: int) -> None:
        """Take back credit that was cancelled before it was sent."""
        account = self._accounts.get(peer)
        if account and count > _LEEWAY and account.taken >> segment & 1:
            self._put_back(segment, count)

    def _put_back(self, segment: int, count: int) -> None:
        if not self._untouched >> segment & 1:
            self._left[segment] = self._left.get(segment, 0) + count

    def _take(self, segment: int, most: int) -> int:
        if self._untouched >> segment & 1:
            self._untouched ^= 1 << segment
            blocks = self._inventory.message_blocks(segment)
            self._left[segment] = enough(blocks) + blocks // 128
            if not self._ever_begun >> segment & 1:
                self._ever_begun |= 1 << segment
                self._begun_blocks += self._left[segment]
        left = self._left.pop(segment, 0)
        if left > most:
            self._left[segment] = left - most
        return min(left, most)

    def _serve(self, now: float, peer: Peer, granting: int = 0) -> None:
        """Keep a slot's allowance ahead of its credit."""
        account = self._accounts[peer]
        ahead = max(_PORTION, account.credit() + granting)
        if not self._untouched:  # Ever smaller parts, so that all the fetchers finish theirs together.
            ahead = min(ahead, max(sum(self._left.values()) // (4 * len(self._slots) + 1), _LAST_PORTION))
        if peer not in self._slots or account.allowed.total() >= ahead:
            return
        while (room := 2 * ahead - account.allowed.total()) > 0 and len(account.allowed) < _MOST_BEGUN:
            if account.segment not in self._left:
                if account.segment >= 0 and self._queue:
                    self._requeue(peer)
                    self._fill_slots(now)
                    return
                account.segment = self._choose()
                if account.segment < 0:
                    return
            count = self._take(account.segment, room)
            account.allowed[account.segment] += count
            account.asked_at = min(account.asked_at, now)
            peer.session.send(messages.allow(account.segment, count))

    def _choose(self) -> int:
        takers = Counter(self._accounts[peer].segment for peer in self._slots)
        best = max(self._left, key=lambda s: (not takers[s], self._left[s] / (takers[s] + 1)), default=-1)
        if self._untouched and (best < 0 or (takers[best] and len(self._left) < _MOST_BEGUN)):
            # At random, so that several seeders seldom begin the same one.
            return bits.lowest(bits.some(self._untouched, 1, self._random))
        return best

    def _requeue(self, peer: Peer) -> None:
        self._slots.pop(peer, None)
        self._queue[peer] = None
        self._accounts[peer].segment = -1

    def _fill_slots(self, now: float) -> None:
        while self._queue and len(self._slots) < _SLOTS:
            peer = next(iter(self._queue))
            del self._queue[peer]
            self._slots[peer] = self._accounts[peer].asked_at = now
            self._serve(now, peer)

    def _revoke(self, account: _Account) -> None:
        for segment, count in account.allowed.items():
            if count > _LEEWAY:
                self._put_back(segment, count)
        account.allowed.clear()

    def deadline(self) -> float:
        return self._tick_at

    def poll(self, now: float) -> None:
        if now < self._tick_at:
            return
        self._pace.add(now, self.sent)
        self.sent, self._tick_at = 0, now + _TICK
        if self._is_out(now) or self._is_failing(now):
            self._end()
            return
        for peer, account in self._accounts.items():
            idle = now > max(account.asked_at, peer.sent_at) + _PATIENCE / 2 + 2 * peer.rtt
            if idle and account.allowed.total() > _LEEWAY:
                self._revoke(account)
                peer.session.send(messages.super_seeding(True))
                self._requeue(peer)
            elif self._queue and now > self._slots.get(peer, math.inf) + _LONGEST_SLOT:
                self._requeue(peer)
        self._fill_slots(now)
        for peer in list(self._slots):
            self._serve(now, peer)

    def _is_out(self, now: float) -> bool:
        """Whether the first copy is as good as out."""
        pace = self._pace
        if self._untouched or self._left:
            return False
        pace.all_allowed_at = min(pace.all_allowed_at, now)
        owed = sum(
            account.credit() + sum(count for count in account.allowed.values() if count > _LEEWAY)
            for account in self._accounts.values()
        )
        # The last of it may be with slow fetchers, and the others must not wait for those.
        rtts = sorted(peer.rtt for peer in self._accounts) or [0.0]
        grace = min(_ROUNDS_OF_GRACE * rtts[len(rtts) // 2], 3 * _PATIENCE)
        return 4 * owed <= pace.peak or now > pace.brisk_at + max(grace, _PATIENCE / 2)

    def _is_failing(self, now: float) -> bool:
        """Whether to stop although the first copy is not out."""
        pace = self._pace
        ends_at = min(
            pace.sent_at + _PATIENCE, pace.steady_at + _LONGEST_CRAWL, pace.all_allowed_at + _LONGEST_TAIL
        )
        return now > ends_at or pace.total > _MOST_COPIES * (self._begun_blocks + _SLOTS * _PORTION)

    def _end(self) -> None:
        for peer in self._accounts:
            peer.session.send(messages.super_seeding(False))
        self._first_copy, self._tick_at = False, math.inf
        for group in (self._accounts, self._slots, self._queue, self._left):
            group.clear()
