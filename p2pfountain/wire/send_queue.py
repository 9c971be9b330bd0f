"""The blocks that one session has given to the engine, until the engine says that they have left."""

import math
from dataclasses import dataclass

from p2pfountain.kernels.engine.interface import Engine
from p2pfountain.runtime import bits
from p2pfountain.wire.listener import BlockRun, Sender
from p2pfountain.wire.recovery.sent_packets import Outcome

_LEAST_DEPTH = 4


@dataclass(slots=True)
class _Queued:
    sender: Sender
    position: int  # of the first block that is not known to have left
    end: int


class SendQueue:
    """Keeps enough queued to last until Python next wakes. Its tags are positive and even."""

    def __init__(self, now: float, engine: Engine, index: int) -> None:
        self._engine, self._index = engine, index
        self._runs: dict[int, _Queued] = {}
        self._tag = self.blocks = 0
        self._lately, self._lately_at = 0.0, now  # about what has left in the last horizon

    def depth(self, now: float, rate: float, window: int, horizon: float) -> int:
        """How many blocks to keep queued, to last for `horizon` seconds at `rate`.

        A peer must have taken blocks that fast, because what is queued holds memory.
        """
        self._lately *= math.exp((self._lately_at - now) / horizon)
        self._lately_at = now
        return int(min(rate * horizon, max(3 * self._lately, window))) + _LEAST_DEPTH

    def add(self, run: BlockRun) -> None:
        self._tag += 2
        self._engine.send_blocks(self._index, self._tag, *run[:5], *run.payload)
        self._runs[self._tag] = _Queued(run.sender, run.position, run.position + run.blocks)
        self.blocks += run.blocks

    def on_sent(self, tag: int, count: int) -> tuple[Sender, int]:
        """The sender and the first position of blocks that have left."""
        run = self._runs[tag]
        run.position += count
        self.blocks -= count
        self._lately += count
        if run.position == run.end:
            del self._runs[tag]
        return run.sender, run.position - count

    def recall(self, sender: Sender | None) -> list[Outcome]:
        """Take back the blocks of one sender, or of all. They count as lost."""
        outcomes = []
        for tag, run in list(self._runs.items()):
            if sender in (None, run.sender) and (unsent := self._engine.recall(self._index, tag)):
                run.end -= unsent
                self.blocks -= unsent
                outcomes.append((run.sender, run.end, 0, bits.span(0, unsent)))
                if run.position == run.end:
                    del self._runs[tag]
        return outcomes
