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
_BUSY_LAG = 2.0  # the loop lag from which processors count as short
_MEMORY = 0.25  # seconds over which the fetch's rate is taken
_LAST_ROUNDS = (
    2  # segments for each fetcher. If these could not be forwarded, the links would idle at the end
)


class ModeChoice:
    def __init__(self) -> None:
        # Cleared once anyone has sent false blocks, since peers cannot audit uncoded ones.
        self.may_go_uncoded = True
        self.is_busy = False  # the processors are the bottleneck, and not the links
        self.new_blocks = 0  # since the last review
        self._rate, self._reviewed_at = 0.0, -math.inf

    def review(self, now: float, loop_lag: float) -> None:
        self._rate = self._rate * math.exp((self._reviewed_at - now) / _MEMORY) + self.new_blocks / _MEMORY
        self.new_blocks, self._reviewed_at, self.is_busy = 0, now, loop_lag >= _BUSY_LAG

    def choose(self, source: Source, segment: int, missing: int, fetchers: Sequence[Source]) -> Mode:
        """`missing` is the set of segments still to be opened, and `fetchers` the unfinished sources."""
        if not (self.may_go_uncoded and source.is_clean and source.sends_uncoded):
            return Mode.CODED
        if not fetchers:
            return Mode.UNCODED if source.rate > _FAST_SOURCE else Mode.CODED
        if not source.is_near or not (self.is_busy or self._rate > _FAST_SWARM):
            return Mode.CODED
        unspread = missing & ~bits.union(other.have for other in fetchers)
        is_last = unspread >> segment & 1 and unspread.bit_count() <= _LAST_ROUNDS * (len(fetchers) + 1)
        return Mode.CODED if is_last and not self.is_busy else Mode.UNCODED
