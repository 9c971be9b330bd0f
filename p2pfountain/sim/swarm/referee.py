"""Keeps the records of a run, and decides when it is over and why."""

import math

from p2pfountain.sim.swarm.outcome import Outcome, Record
from p2pfountain.sim.swarm.scenario import Rejoin, Role, Scenario
from p2pfountain.sim.swarm.timetable import members
from p2pfountain.units import format_count

_FINEST_STEP = 200  # points of progress kept for one copy, so that a long run's records stay small


class Referee:
    def __init__(self, scenario: Scenario, *, virtual: bool, payloads: bool = True) -> None:
        records = [Record(member, returns_at=member.arrival) for member in members(scenario)]
        self.outcome = Outcome(scenario, virtual, payloads, records)
        self._scenario, self._fetchers = scenario, self.outcome.fetchers
        self._best = dict.fromkeys(self._fetchers, 0)
        self._hope_at = max((part.end for part in scenario.partitions if part.end < math.inf), default=0.0)
        # After the last advance, each absent peer gets one chance to come and bring what is missing.
        self._tried: set[Record] = set()
        self._refusal: str | None = None

    def join(self, now: float, record: Record) -> None:
        record.joins.append(now)
        if record not in self._tried:
            self._tried.add(record)
            self._hope_at = max(self._hope_at, now)

    def leave(self, now: float, record: Record, returns_at: float = math.inf) -> None:
        record.departures.append(now)
        record.returns_at = returns_at
        if (
            record.finished_at is None
            and record.member.group.rejoin is Rejoin.WITHOUT_WORK
            and record.progress
        ):
            record.progress += [(now, record.useful_bytes), (now, 0)]

    def give_up(self, now: float, record: Record, reason: str) -> None:
        """A fetch has ended by itself, unfinished."""
        self.leave(now, record)
        if record in self._best:
            self._refusal = f"{record.member.name} gave up: {reason.removesuffix('.')}"

    def progress(self, now: float, record: Record, useful_bytes: int) -> None:
        points = record.progress
        if useful_bytes == record.useful_bytes:
            return
        if len(points) > 1 and 0 < points[-1][1] - points[-2][1] < self._scenario.size / _FINEST_STEP:
            points.pop()
        points.append((now, useful_bytes))
        if useful_bytes > self._best.get(record, math.inf):
            self._best[record], self._hope_at = useful_bytes, max(self._hope_at, now)
            self._tried.clear()

    def finish(self, now: float, record: Record) -> None:
        self.progress(now, record, self._scenario.size)
        record.finished_at = now

    def seeders_spent(self, now: float, carried: int) -> bool:
        """Note what the seeders' links have carried. True once they should go for good."""
        points, size = self.outcome.seeder_upload, self._scenario.size
        if len(points) > 1 and points[-1][1] - points[-2][1] < size / _FINEST_STEP:
            points.pop()
        points.append((now, carried))
        copies = self._scenario.seeders_leave_after
        return copies is not None and carried >= copies * size

    def is_over(self, now: float) -> bool:
        """Once this is true, the outcome has its `seconds`, and its `failure` if there was one."""
        outcome, scenario = self.outcome, self._scenario
        left = [f for f in self._fetchers if f.finished_at is None and (f.present or f.returns_at < math.inf)]
        finishes = [fetcher.finished_at for fetcher in self._fetchers if fetcher.finished_at is not None]
        if not left and finishes and not self._refusal:
            outcome.seconds = max(finishes)
            return True
        if not left:
            cause = self._refusal or "every fetcher left for good before it had finished"
        elif now >= scenario.time_limit:
            cause = f"the time limit of {scenario.time_limit:g} s has passed. Raise time_limit"
        elif now >= self._hope_at + scenario.patience and all(
            peer.present or peer.returns_at == math.inf or peer in self._tried for peer in outcome.peers
        ):
            cause = f"none got further in {scenario.patience:g} s, {self._obstacle(now, left)}"
        else:
            return False
        unfinished = len(self._fetchers) - len(finishes)
        outcome.seconds = now
        outcome.failure = (
            f"{unfinished} of {format_count(len(self._fetchers), 'fetcher')} did not finish: {cause}."
        )
        return True

    def _obstacle(self, now: float, left: list[Record]) -> str:
        whole = [
            peer
            for peer in self.outcome.peers
            if (peer.member.group.role is Role.SEEDER or peer.finished_at is not None)
            and (peer.present or peer.returns_at < math.inf)
        ]
        if not whole:
            return "because no peer with a whole copy is left, and the others cannot make one up"
        if all(peer.member.group.lie for peer in whole):
            return "because every peer with a whole copy lies"
        if any(part.start <= now < part.end for part in self._scenario.partitions):
            return "and a partition that never ends divides the swarm"
        if all(f.member.group.lifetime and f.member.group.rejoin is Rejoin.WITHOUT_WORK for f in left):
            return "because they leave before they finish, and come back without their work"
        return "although a whole copy is still there. Check the links' loss, mtu and rates, and the lifetimes"
