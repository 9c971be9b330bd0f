"""How far a fetch has got with the form of one segment."""

import enum
from dataclasses import dataclass, field

from p2pfountain.formats.payloads.payload import WHOLE, Description, Selection
from p2pfountain.swarm.download.payloads.pieces import Pieces
from p2pfountain.swarm.download.source import Source


class Stage(enum.Enum):
    GROUPS = enum.auto()  # their keys have been asked for
    CHUNKS = enum.auto()  # so have those of the chunks in the missing groups
    SEARCHING = enum.auto()  # a job is looking for its first and last chunks
    DEFERRED = enum.auto()  # another segment is about to bring much of what it lacks
    PAYLOAD = enum.auto()  # one has been asked for
    READY = enum.auto()  # it may be opened, or is open
    WRITING = enum.auto()  # a job is making it of what is here


ASKING = Stage.GROUPS, Stage.CHUNKS, Stage.PAYLOAD


@dataclass(slots=True, eq=False)
class Attempt:
    segment: int
    source: Source | None  # that is being asked, or has answered
    stage: Stage
    since: float  # in this stage
    pieces: Pieces | None = None
    is_settled: bool = False  # `pieces` has been searched, and `selection` follows from it
    selection: Selection = WHOLE
    description: Description | None = None  # of the payload; None where the segment goes plain
    inline: tuple[int, bytes] | None = None  # the level and bytes of a payload that came in a reply
    joined: set[Source] = field(default_factory=set)  # further sources that have been asked for it
    unable: set[Source] = field(default_factory=set)  # those of them that have answered with anything else
    waits_for: int = -1  # a segment
    rows: int = 0  # that its partial had at `since`

    def enter(self, now: float, stage: Stage) -> None:
        self.stage, self.since = stage, now

    @property
    def delta(self) -> Pieces | None:
        """The pieces, if the payload has only the missing ones."""
        return None if self.selection == WHOLE else self.pieces

    @property
    def is_plain(self) -> bool:
        return self.stage is Stage.READY and self.description is None
