"""Who is asked for what.

Every block that a segment lacks is promised by exactly one source, so almost nothing arrives that is
not needed. Each source is kept a few round trips ahead, at its own rate. When there is nothing left to
hand out, an idle source takes over the credit of one that is much slower.
"""

from collections.abc import Callable

from p2pfountain.swarm import bits, messages
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.supply import Supply

MOST_OPEN = 28  # segments, of 5 MB each: three round trips of 600 ms at 500 Mbit/s
_MOST_SOLVING = 4  # beyond this the disk or the processor is the bottleneck, so stop asking
_TAKEOVER_MARGIN = 0.02  # seconds; smaller gains are within the noise of scheduling


class Schedule:
    def __init__(self, begin: Callable[[int], Partial]) -> None:
        self._begin = begin
        self.unopened = 0  # segments neither verified nor being fetched
        self.open: dict[int, Partial] = {}

    def top_up(self, now: float, supply: Supply) -> None:
        room = supply.room
        if not room or now < supply.rest_until:
            return
        for partial in self.open.values():
            if room and supply.have >> partial.index & 1 and not partial.solving:
                room -= self._ask(now, supply, partial, room)
        while room and (opened := self._open_for(supply)):
            room -= self._ask(now, supply, opened, room)
        supply.dry = room > 0

    def _ask(self, now: float, supply: Supply, partial: Partial, room: int) -> int:
        count = min(room, partial.shortfall)
        if count <= 0:
            return 0
        supply.session.send(messages.credit(partial.index, partial.promise(now, supply, count)))
        return count

    def _open_for(self, supply: Supply) -> Partial | None:
        choices = self.unopened & supply.have
        if not choices or len(self.open) >= MOST_OPEN:
            return None
        if sum(partial.solving for partial in self.open.values()) >= _MOST_SOLVING:
            return None
        index = bits.lowest(choices)
        self.unopened ^= 1 << index
        self.open[index] = self._begin(index)
        return self.open[index]

    def take_over(self, now: float, supply: Supply) -> None:
        """Move to `supply` the credit that it would pay in under half the time."""
        for partial in self.open.values():
            if partial.solving or not supply.have >> partial.index & 1:
                continue
            for slow, credit in list(partial.credit.items()):
                if slow is supply or credit <= 0 or now < supply.rest_until or not supply.room:
                    continue
                ours = supply.wait(now, credit) + supply.session.flight.rtt
                if slow.wait(now) > 2 * ours + 2 * slow.session.flight.rtt + _TAKEOVER_MARGIN:
                    self.withdraw(slow, partial)
                    slow.disappoint(now)
                    self._ask(now, supply, partial, credit)

    def withdraw(self, supply: Supply, partial: Partial) -> None:
        partial.forgive(supply)
        supply.session.send(messages.cancel(partial.index))

    def close(self, partial: Partial, again: bool) -> None:
        del self.open[partial.index]
        if again:
            self.unopened |= 1 << partial.index
            for supply in list(partial.credit):
                self.withdraw(supply, partial)
        partial.release()
