"""What happened in a run, from either runner. Times are in seconds since it began."""

import enum
import math
import statistics
from collections import Counter
from dataclasses import dataclass, field

from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.swarm.scenario import Role, Scenario
from p2pfountain.sim.swarm.timetable import Member


class Verdict(enum.StrEnum):
    UNFINISHED = "unfinished"
    DECODED = "decoded"  # it finished in a run without payloads, so there were no bytes to compare
    VERIFIED = "verified"  # its copy equals the source
    DIFFERENT = "different"


@dataclass(eq=False)
class Record:
    """One peer's history."""

    member: Member
    joins: list[float] = field(default_factory=list)
    departures: list[float] = field(default_factory=list)
    returns_at: float = math.inf  # while it is away
    progress: list[tuple[float, int]] = field(default_factory=list)  # a time, and the useful bytes then
    finished_at: float | None = None
    verdict: Verdict = Verdict.UNFINISHED
    sources: Counter[str] = field(default_factory=Counter)  # blocks received by peer name, in all sessions

    @property
    def present(self) -> bool:
        return len(self.joins) > len(self.departures)

    @property
    def useful_bytes(self) -> int:
        return self.progress[-1][1] if self.progress else 0

    @property
    def blocks_received(self) -> int:
        return self.sources.total()

    @property
    def blocks_wasted(self) -> int:
        """Blocks beyond those that its bytes needed: surplus, repeated, false, or lost in a crash."""
        return max(0, self.blocks_received - -(-self.useful_bytes // BLOCK_SIZE))


@dataclass
class Outcome:
    scenario: Scenario
    virtual: bool  # from `simulate`
    payloads: bool
    peers: list[Record]
    # A time, and the bytes that the seeders' links had carried by then, headers included.
    seeder_upload: list[tuple[float, int]] = field(default_factory=list)
    seconds: float = 0.0  # until the last fetcher finished, or the run was given up
    failure: str | None = None  # why it could not finish

    @property
    def fetchers(self) -> list[Record]:
        """The honest ones. Nobody waits for a liar."""
        return [p for p in self.peers if p.member.group.role is Role.FETCHER and not p.member.group.lie]

    @property
    def finish_times(self) -> list[float]:
        """Of the fetchers that finished, in order."""
        return sorted(fetcher.finished_at for fetcher in self.fetchers if fetcher.finished_at is not None)

    @property
    def median_finish(self) -> float:
        """Of an even number, the mean of the middle two. Some fetcher must have finished."""
        return statistics.median(self.finish_times)

    def count(self, verdict: Verdict) -> int:
        return sum(fetcher.verdict is verdict for fetcher in self.fetchers)

    @property
    def departures(self) -> int:
        return sum(len(peer.departures) for peer in self.peers)

    @property
    def seeder_upload_ratio(self) -> float:
        size = self.scenario.size
        return self.seeder_upload[-1][1] / size if size and self.seeder_upload else 0.0

    @property
    def wasted_share(self) -> float:
        received = sum(fetcher.blocks_received for fetcher in self.fetchers)
        return sum(fetcher.blocks_wasted for fetcher in self.fetchers) / received if received else 0.0

    @property
    def bound(self) -> float:
        """The least time in which the links could serve every fetcher, if all were there from the start.

        One copy must leave the seeders, one must enter the slowest fetcher, and all must be uploaded by
        somebody. Headers, loss and delay are left out.
        """
        size, fetchers = self.scenario.size, [fetcher.member.group for fetcher in self.fetchers]
        honest = [peer.member.group for peer in self.peers if not peer.member.group.lie]
        seeding = sum(group.link.up for group in honest if group.role is Role.SEEDER)
        if not seeding or not fetchers:
            return math.inf
        return max(
            size / seeding,
            size / min(group.link.down for group in fetchers),
            size * len(fetchers) / sum(group.link.up for group in honest),
        )
