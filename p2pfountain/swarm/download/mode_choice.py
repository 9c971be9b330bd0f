"""Whether a segment is fetched as check blocks, or uncoded.

Check blocks add up whoever sends them, and can be forwarded before their segment is whole. Where a segment
crosses in a moment and nothing is lost, that buys nothing, and coding costs as much as all the rest.
"""

import math
from collections.abc import Sequence

from p2pfountain.runtime import bits
from p2pfountain.swarm.download.partial import Mode
from p2pfountain.swarm.download.source import Source

_FAST_SOURCE = 40_000  # blocks a second, about 400 Mbit/s: from here on, coding would be the bottleneck
_FAST_SWARM = 16_000  # of all sources together; trading check blocks costs more than taking them from one
_SLOW = 2000  # below this, it is not the fetch that keeps the processors busy
# Below this a segment takes most of a second. Uncoded blocks are not saved, so a kill would lose all of that,
# and with no other fetcher to feed, coding costs little.
_SLOW_ALONE = 5000
_BUSY_LAG, _BUSY_FOR = 1.5, 3.0  # the loop lag from which processors count as short, and for how many seconds
# For these first seconds, until it knows its rate and its loop lag, a fetch of many segments forwards nothing
# nearby, and takes a lone source nearby to be fast.
_FIRST_LOOK, _MANY_SEGMENTS = 0.2, 16
_STALL = 1.5  # seconds without a verified segment, after which forwarding may be the only way on
_SHORT_PAYLOAD = 600_000  # bytes
_MEMORY = 0.25  # seconds over which the fetch's rate is taken
# In segments for each fetcher. Without forwarding, links idle in the first round and the last. So there
# must be many rounds, and the last ones are coded.
_FEWEST_ROUNDS, _LAST_ROUNDS = 16, 2


class ModeChoice:
    def __init__(self) -> None:
        # Cleared once anyone has sent false blocks, since peers cannot audit uncoded ones.
        self.may_go_uncoded = True
        self.is_lagging = False  # processors are short
        self.is_busy = False  # and they are this fetch's bottleneck
        self._is_slow_alone = False
        self._lagged_at = self._verified_at = -math.inf
        self._began, self._segments, self._is_young = -math.inf, 0, False
        self.new_blocks = 0  # since the last review
        self._rate, self._reviewed_at = 0.0, -math.inf

    def start(self, now: float, segments: int) -> None:
        """The fetch of that many segments of content begins."""
        self._verified_at, self._segments = now, segments
        self._is_young = segments >= _MANY_SEGMENTS
        self._began = now if self._is_young else -math.inf

    def on_verified(self, now: float) -> None:
        self._verified_at = now

    def forwards(self, now: float, peer: Source) -> bool:
        """Whether to trade blocks of unfinished segments with `peer`, and not to wait for whole ones."""
        waits = self._is_young or (self.is_busy and now < self._verified_at + _STALL)
        return not (waits and peer.is_near)

    def review(self, now: float, loop_lag: float) -> None:
        self._rate = self._rate * math.exp((self._reviewed_at - now) / _MEMORY) + self.new_blocks / _MEMORY
        self._lagged_at = now if loop_lag >= _BUSY_LAG else self._lagged_at
        self._is_young = now < self._began + _FIRST_LOOK
        self.is_lagging = now < self._lagged_at + _BUSY_FOR
        self.is_busy = self.is_lagging and (self._rate > _SLOW or now < self._began + _STALL)
        self._is_slow_alone = self._rate < _SLOW_ALONE and now >= self._began + _STALL
        self.new_blocks, self._reviewed_at = 0, now

    def choose_for_payload(self, source: Source, length: int, fetchers: Sequence[Source]) -> Mode:
        """The code's spare blocks would be much of a short payload, and little is lost with it in a kill."""
        is_short = length <= _SHORT_PAYLOAD and not fetchers
        is_quick = source.rate > _FAST_SOURCE and not fetchers
        return (
            Mode.UNCODED if self.may_go_uncoded and source.is_clean and (is_short or is_quick) else Mode.CODED
        )

    def choose(self, source: Source, segment: int, missing: int, fetchers: Sequence[Source]) -> Mode:
        """`missing` is the set of segments still to be opened, and `fetchers` the unfinished sources."""
        if not (self.may_go_uncoded and source.is_clean and source.sends_uncoded):
            return Mode.CODED
        if source.is_near and self.is_busy and (fetchers or not self._is_slow_alone):
            return Mode.UNCODED
        if not fetchers:
            seems_fast = self._is_young and source.is_near and source.allowed is None
            return Mode.UNCODED if seems_fast or source.rate > _FAST_SOURCE else Mode.CODED
        if not source.is_near or self._rate <= _FAST_SWARM:
            return Mode.CODED
        if self._segments < _FEWEST_ROUNDS * (len(fetchers) + 1):
            return Mode.CODED
        unspread = missing & ~bits.union(other.have for other in fetchers)
        is_last = unspread >> segment & 1 and unspread.bit_count() <= _LAST_ROUNDS * (len(fetchers) + 1)
        return Mode.CODED if is_last else Mode.UNCODED
