"""A seeder's first copy: each part of it goes out once, and the fetchers trade.

While two or more fetchers lack something that none of them has, each may ask only for what it is
allowed. A segment goes to one fetcher where possible, which can then verify it without trusting any
other. Once a whole copy is out, or the fetchers stop taking it, anyone may ask for anything.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.partial import enough
from p2pfountain.swarm.upload import Upload

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

_SEATS = 16  # fetchers served at once; the others get the blocks from these
_MOST_BEGUN = 12  # segments on their way out at once, since every fetcher keeps each of them open
_PORTION = 128  # the least allowance that a seat is kept ahead by
_LEEWAY = 64  # credit also makes up for surplus blocks, so it may exceed the allowance
_TICK = 0.2
_ROUNDS_OF_GRACE = 16  # a fetcher's credit and allowance together are about this many round trips' worth
_PATIENCE = 2.0  # with a fetcher that uses none of its allowance, and with a swarm that takes nothing


@dataclass(slots=True)
class _Account:
    allowed: Counter[int] = field(default_factory=Counter)
    taken: set[int] = field(default_factory=set)  # segments that it was granted credit for, and lacks
    segment: int = -1
    asked_at: float = math.inf


class Ration:
    def __init__(self, share: "Share") -> None:
        self._share = share
        self._counting = False  # the first copy is not out yet
        self._accounts: dict[Upload, _Account] = {}
        self._seats: dict[Upload, None] = {}
        self._line: dict[Upload, None] = {}
        self._untouched = 0
        self._left: dict[int, int] = {}  # by begun segment: blocks not yet allowed to anyone
        self._sent = self._peak = 0
        self._sent_at = self._brisk_at = 0.0
        self.tick_at = math.inf

    @property
    def in_force(self) -> bool:
        return self.tick_at < math.inf

    @property
    def awaits_newcomer(self) -> bool:
        return self._counting and bool(self._accounts)

    def reset(self) -> None:
        """Nobody is fetching, so the swarm is taken to have nothing."""
        share = self._share
        self._counting, self.tick_at = share.whole, math.inf
        self._untouched = share.have >> share.first_content << share.first_content
        self._left.clear()

    def on_peer(self, now: float, upload: Upload) -> bool:
        """True if it has been told that it is rationed."""
        if not self._counting:
            return False
        self._accounts[upload], self._line[upload] = _Account(), None
        if self.in_force:
            upload.session.send(messages.ration(True))
        elif len(self._accounts) > 1:
            for told in self._accounts:
                told.session.send(messages.ration(True))
            self._sent, self._peak, self._sent_at, self.tick_at = self._share.blocks_sent, 0, now, now
            self._brisk_at = now
            self._share.host.watch(self._share)
        if self.in_force:
            self._fill_seats(now)
        return self.in_force

    def on_have(self, upload: Upload, segments: int) -> None:
        if account := self._accounts.get(upload):
            self._untouched &= ~segments
            for segment in [s for s in {*self._left, *account.allowed, *account.taken} if segments >> s & 1]:
                self._left.pop(segment, None)
                account.taken.discard(segment)
                del account.allowed[segment]

    def on_gone(self, upload: Upload, had: int) -> None:
        """`had` is what it had verified. Whatever has left the swarm with it must go out again."""
        peers = self._share.peers.values()
        if account := self._accounts.pop(upload, None):
            self._seats.pop(upload, None)
            self._line.pop(upload, None)
            self._revoke(account)
            lost = 0 if had == -1 else (had | bits.of(account.taken)) & self._share.have
            for peer in peers if lost else ():
                lost &= ~peer.supply.have
            self._untouched |= lost >> self._share.first_content << self._share.first_content
            self._left = {segment: left for segment, left in self._left.items() if not lost >> segment & 1}
        if not peers:
            self.reset()

    def grant(self, now: float, upload: Upload, segment: int, count: int) -> int:
        """How much of this credit to accept."""
        account = self._accounts.get(upload)
        if account is None or segment < self._share.first_content:
            return count
        if not self.in_force:
            self._take(segment, count)
        elif segment in account.allowed:
            count = min(count, account.allowed[segment] + _LEEWAY)
            account.allowed[segment] -= count
            if account.allowed[segment] <= 0:
                del account.allowed[segment]
            account.asked_at = now
            self._serve(now, upload, count)
        else:
            return 0
        account.taken.add(segment)
        return count

    def refund(self, upload: Upload, segment: int, count: int) -> None:
        """Credit that was cancelled before it was sent."""
        account = self._accounts.get(upload)
        if account and segment in account.taken and count > _LEEWAY:
            self._put_back(segment, count)

    def _put_back(self, segment: int, count: int) -> None:
        if not self._untouched >> segment & 1:
            self._left[segment] = self._left.get(segment, 0) + count

    def _take(self, segment: int, most: int) -> int:
        if self._untouched >> segment & 1:
            self._untouched ^= 1 << segment
            blocks = -(-self._share.segments[segment].length // BLOCK_SIZE)
            self._left[segment] = enough(blocks) + blocks // 128
        left = self._left.pop(segment, 0)
        if left > most:
            self._left[segment] = left - most
        return min(left, most)

    def _serve(self, now: float, upload: Upload, granting: int = 0) -> None:
        """Keep a seat's allowance ahead of its credit."""
        account, ahead = self._accounts[upload], max(_PORTION, upload.credit + granting)
        if upload not in self._seats or account.allowed.total() >= ahead:
            return
        while (room := 2 * ahead - account.allowed.total()) > 0 and len(account.allowed) < _MOST_BEGUN:
            if account.segment not in self._left:
                if account.segment >= 0 and self._line:
                    self._unseat(upload)
                    self._fill_seats(now)
                    return
                account.segment = self._choose()
                if account.segment < 0:
                    return
            count = self._take(account.segment, room)
            account.allowed[account.segment] += count
            account.asked_at = min(account.asked_at, now)
            upload.session.send(messages.allow(account.segment, count))

    def _choose(self) -> int:
        takers = Counter(self._accounts[upload].segment for upload in self._seats)
        best = max(self._left, key=lambda s: (not takers[s], self._left[s] / (takers[s] + 1)), default=-1)
        if self._untouched and (best < 0 or (takers[best] and len(self._left) < _MOST_BEGUN)):
            # At random, so that several seeders seldom begin the same one.
            return bits.lowest(bits.some(self._untouched, 1, self._share.host.random))
        return best

    def _unseat(self, upload: Upload) -> None:
        self._seats.pop(upload, None)
        self._line[upload] = None
        self._accounts[upload].segment = -1

    def _fill_seats(self, now: float) -> None:
        while self._line and len(self._seats) < _SEATS:
            upload = next(iter(self._line))
            self._seats[upload] = self._line.pop(upload)
            self._accounts[upload].asked_at = now
            self._serve(now, upload)

    def _revoke(self, account: _Account) -> None:
        for segment, count in account.allowed.items():
            if count > _LEEWAY:
                self._put_back(segment, count)
        account.allowed.clear()

    def poll(self, now: float) -> None:
        if now < self.tick_at:
            return
        sent, self._sent = self._share.blocks_sent - self._sent, self._share.blocks_sent
        self._peak, self._sent_at = max(self._peak, sent), now if sent else self._sent_at
        self._brisk_at = now if 4 * sent > self._peak else self._brisk_at
        owed = sum(
            upload.credit + sum(count for count in account.allowed.values() if count > _LEEWAY)
            for upload, account in self._accounts.items()
        )
        # The last of it may be with slow fetchers, and the others must not wait for those.
        rtts = sorted(upload.session.flight.rtt for upload in self._accounts) or [0.0]
        grace = min(_ROUNDS_OF_GRACE * rtts[len(rtts) // 2], 3 * _PATIENCE)
        nearly_out = 4 * owed <= self._peak or now > self._brisk_at + max(grace, _PATIENCE / 2)
        if (nearly_out and not self._untouched and not self._left) or now > self._sent_at + _PATIENCE:
            self._lift()
            return
        self.tick_at = now + _TICK
        for upload, account in self._accounts.items():
            idle = now > max(account.asked_at, upload.sent_at) + _PATIENCE / 2 + 2 * upload.session.flight.rtt
            if idle and account.allowed.total() > _LEEWAY:
                self._revoke(account)
                upload.session.send(messages.ration(True))
                self._unseat(upload)
        self._fill_seats(now)
        for upload in list(self._seats):
            self._serve(now, upload)

    def _lift(self) -> None:
        for upload in self._accounts:
            upload.session.send(messages.ration(False))
        self._counting, self.tick_at = False, math.inf
        for group in (self._accounts, self._seats, self._line):
            group.clear()
