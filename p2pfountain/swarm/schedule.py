"""Who is asked for what.

Every block that a segment lacks is promised by exactly one source, so almost nothing arrives that is
not needed. Each source is kept a few round trips ahead, at its own rate. When there is nothing left to
hand out, an idle source takes over the debts of one that is much slower.
"""

from typing import TYPE_CHECKING

from p2pfountain.runtime import bits
from p2pfountain.swarm import messages
from p2pfountain.swarm.partial import Partial
from p2pfountain.swarm.plain import FAST, PLAIN
from p2pfountain.swarm.supply import Supply

if TYPE_CHECKING:
    from p2pfountain.swarm.share import Share

MOST_OPEN = 28  # segments, of 5 MB each: three round trips of 600 ms at 500 Mbit/s
_MOST_OPEN_FOR_RELAYS = 22  # the rest are kept for sources that can finish a segment alone
_MOST_SOLVING = 6  # beyond this the disk or the processor is the bottleneck, so stop asking
_TAKEOVER_MARGIN = 0.02  # seconds; smaller gains are within the noise of scheduling


class Schedule:
    def __init__(self, share: "Share") -> None:
        self._share, self._random = share, share.host.random
        self.unopened = 0  # segments neither verified nor being fetched
        self.open: dict[int, Partial] = {}
        self.stirred = False  # a source that had nothing to give may now have
        self.wary = False  # somebody has sent false blocks
        # By segment and stream: the positions that one neighbour holds, and that several do.
        self._offered: dict[int, dict[int, tuple[int, int]]] = {}

    def begin(self, index: int, plain: bool = False) -> Partial:
        return Partial(index, self._share.code(index), self._share.host.coder, plain)

    def adopt(self, partial: Partial) -> Partial:
        self.unopened &= ~(1 << partial.index)
        self.open[partial.index] = partial
        return partial

    def note_offer(self, segment: int, stream: int, positions: int) -> None:
        if segment in self.open:
            streams = self._offered.setdefault(segment, {})
            if stream in streams or len(streams) < messages.MAX_OFFERS:
                once, twice = streams.get(stream, (0, 0))
                streams[stream] = once | positions, twice | once & positions

    def review(self, now: float, supplies: list[Supply]) -> None:
        """Hand out what has come free, and move debts away from the slow and the silent."""
        late = [supply for supply in supplies if supply.owed and supply.wait(now) > _TAKEOVER_MARGIN]
        for supply in late:
            if len(supplies) > 1 and supply.is_silent(now):
                self.withdraw_all(supply)
                supply.disappoint(now)
        stirred, self.stirred = self.stirred, False
        for supply in supplies:
            if stirred or not supply.dry:
                self.top_up(now, supply)
        for supply in supplies if late else ():
            if supply.dry and not supply.strikes:
                self._take_over(now, supply, late)

    def top_up(self, now: float, supply: Supply) -> None:
        room, host, owed = supply.room, self._share.host, supply.owed
        supply.dry = False
        if host.download_limit:
            room = min(room, host.throttle.room(now, host.download_limit))
        if room > 0 and now >= supply.rest_until:
            self._ask(now, supply, room)
        if host.download_limit:
            host.throttle.spend(supply.owed - owed)

    def _ask(self, now: float, supply: Supply, room: int) -> None:
        if supply.have:
            for partial in self.open.values():
                room -= self._ask_fresh(now, supply, partial, room)
        if supply.offers and supply.relays_trusted and not supply.suspect:
            room = self._ask_relays(now, supply, 2 * room) // 2
        while room > 0 and (opened := self._open_for(supply)):
            asked = self._ask_fresh(now, supply, opened, room)
            room -= asked or room
        supply.dry = room > 0

    def _ask_fresh(self, now: float, supply: Supply, partial: Partial, room: int) -> int:
        index = partial.index
        count = min(room, partial.shortfall)
        if count <= 0 or not supply.have >> index & 1 or not partial.accepts(supply, False):
            return 0
        if partial.plain:
            free = partial.unclaimed(PLAIN, bits.span(0, partial.goal))
            positions = free & bits.span(bits.lowest(free), count)
            partial.promise_relay(now, supply, PLAIN, positions)
            supply.session.send(messages.relay(index, PLAIN, positions))
            return positions.bit_count()
        if supply.allowed is not None and index >= self._share.first_content:
            count = supply.use_allowance(index, count)
        if count:
            supply.session.send(messages.credit(index, partial.promise(now, supply, count)))
        return count

    def _ask_relays(self, now: float, supply: Supply, room: int) -> int:
        """Ask for what it alone holds, then for anything. Returns the room that is left."""
        partials = []
        for index in supply.offers:
            partial = self.open.get(index)
            if not partial and self.unopened >> index & 1 and self._has_room(_MOST_OPEN_FOR_RELAYS):
                partial = self.adopt(self.begin(index))
            if partial and partial.shortfall > 0 and not partial.exclusive and not partial.plain:
                partials.append(partial)
        wanted = [
            (partial, stream, positions)
            for partial in partials
            for stream, offered in supply.offers[partial.index].items()
            if (positions := partial.unclaimed(stream, offered))
        ]
        # Neighbours that all took the same blocks from one holder would have nothing to trade.
        self._random.shuffle(wanted)
        for rare_only in (True, False):
            for partial, stream, positions in wanted:
                if rare_only:
                    positions &= ~self._offered.get(partial.index, {}).get(stream, (0, 0))[1]
                else:
                    positions = partial.unclaimed(stream, positions)
                if positions and (most := min(room, partial.shortfall)) > 0:
                    positions = bits.some(positions, most, self._random)
                    partial.promise_relay(now, supply, stream, positions)
                    supply.session.send(messages.relay(partial.index, stream, positions))
                    room -= positions.bit_count()
        return room

    def _has_room(self, most: int) -> bool:
        return len(self.open) < most and sum(other.solving for other in self.open.values()) < _MOST_SOLVING

    def _open_for(self, supply: Supply) -> Partial | None:
        choices = self.unopened & supply.have
        if supply.allowed is not None:
            choices &= bits.of(supply.allowed) | bits.span(0, self._share.first_content)
        if not choices or supply.suspect or not self._has_room(MOST_OPEN):
            return None
        alone = all(peer.whole for peer in self._share.peers.values())
        plain = alone and not self.wary and supply.allowed is None and supply.rate > FAST and supply.is_clean
        return self.adopt(self.begin(self._rarest(supply, choices), plain))

    def _rarest(self, supply: Supply, choices: int) -> int:
        others = [peer.supply for peer in self._share.peers.values() if not peer.whole]
        if not others:
            return bits.lowest(choices)  # in order, which suits both disks
        once = twice = begun = 0
        for other in others:
            if other is not supply:
                once, twice = once | other.have, twice | once & other.have
                begun |= bits.of(other.offers)
        rarest = choices & ~once & ~begun or choices & ~once or choices & ~twice or choices
        return bits.lowest(bits.some(rarest, 1, self._random))

    def _take_over(self, now: float, supply: Supply, late: list[Supply]) -> None:
        """Move to `supply` the debts that it would pay in under half the time."""
        rtt = supply.session.flight.rtt
        for slow in late:
            gain = slow.wait(now) - 2 * (rtt + slow.session.flight.rtt) - _TAKEOVER_MARGIN
            if slow is supply or gain <= 0:
                continue
            for partial in self.open.values():
                debt = partial.debts.get(slow)
                if not debt or not debt.blocks or partial.solving or not supply.room:
                    continue
                if gain > 2 * supply.wait(now, debt.blocks) and self._could_pay(supply, partial, slow):
                    self.withdraw(slow, partial)
                    slow.disappoint(now)
                    self.top_up(now, supply)

    def _could_pay(self, supply: Supply, partial: Partial, slow: Supply) -> bool:
        index, debt = partial.index, partial.debts[slow]
        if supply.suspect and not partial.admits_suspects:
            return False
        if supply.have >> index & 1:
            return supply.allowed is None or index < self._share.first_content or index in supply.allowed
        if partial.exclusive or partial.plain or not supply.relays_trusted or index not in supply.offers:
            return False
        lacking = (held & ~partial.rows.held.get(stream, 0) for stream, held in supply.offers[index].items())
        useful = sum(
            (positions & (~partial.asked.get(stream, 0) | debt.relays.get(stream, 0))).bit_count()
            for stream, positions in zip(supply.offers[index], lacking, strict=True)
        )
        return 2 * useful >= debt.blocks

    def withdraw(self, supply: Supply, partial: Partial) -> None:
        partial.forgive(supply)
        supply.session.send(messages.cancel(partial.index))
        self.stirred = True

    def withdraw_all(self, supply: Supply) -> None:
        for partial in list(self.open.values()):
            if supply in partial.debts:
                self.withdraw(supply, partial)
                self._close_if_empty(partial)

    def forgive(self, supply: Supply, segments: int) -> None:
        """`supply` will send no more of these segments."""
        for partial in list(self.open.values()):
            if segments >> partial.index & 1 and supply in partial.debts:
                partial.forgive(supply)
                self._close_if_empty(partial)
        self.stirred = True

    def _close_if_empty(self, partial: Partial) -> None:
        """Or a peer that claims segments and sends nothing could take every place."""
        orphaned = (
            partial.plain
            and not partial.solving
            and not any(
                peer.supply.have >> partial.index & 1 and peer.session.answering
                for peer in self._share.peers.values()
            )
        )
        if (orphaned or not partial.rows.count) and not partial.debts and not partial.exclusive:
            self.close(partial)
            self.unopened |= 1 << partial.index

    def close(self, partial: Partial) -> None:
        del self.open[partial.index]
        self._offered.pop(partial.index, None)
        partial.release()
        self.stirred = True
