"""A segment that is being fetched: the check blocks so far, and who owes more.

Rows are only ever appended, so a job can solve from them while more arrive.
"""

from collections.abc import Callable

from p2pfountain.codes import OnlineCode
from p2pfountain.swarm import bits
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.supply import Supply


def enough(message_blocks: int) -> int:
    """How many check blocks to ask for: nearly always sufficient, so that no second round is needed."""
    return message_blocks + 8 + message_blocks // 512


class Partial:
    def __init__(self, index: int, code: OnlineCode, coder: Coder) -> None:
        self.index, self.code, self._coder = index, code, coder
        self.goal = enough(code.message_blocks)
        self.capacity = self.goal + 64 + code.message_blocks // 10
        self.solve_at = code.message_blocks
        self.solving = False
        self.count = 0
        self.held: dict[int, int] = {}  # stream: positions
        # Below zero when a source has sent more than its credit, which it counts against the next.
        self.credit: dict[Supply, int] = {}
        self._rows: memoryview | None = None
        self._unsolved: list[list[int]] = []  # stream, position and count of rows that no job has seen
        self._solver = code.solver()

    @property
    def shortfall(self) -> int:
        """Blocks that nobody has been asked for yet."""
        return self.goal - self.count - sum(credit for credit in self.credit.values() if credit > 0)

    def promise(self, now: float, supply: Supply, count: int) -> int:
        """Expect `count` more from `supply`. Returns the credit to send for that."""
        before = self.credit.get(supply, 0)
        self.credit[supply] = max(before, 0) + count
        supply.promise(now, count)
        return count - min(before, 0)

    def pay(self, supply: Supply, count: int) -> None:
        if (before := self.credit.get(supply)) is not None:
            self.credit[supply] = before - count
            supply.owed -= max(0, min(before, count))

    def forgive(self, supply: Supply) -> None:
        supply.owed -= max(self.credit.pop(supply, 0), 0)

    def add(self, stream: int, position: int, count: int, blocks: memoryview) -> None:
        """Keep those of the blocks that are new and fit."""
        rows, size = self._coder.rows(self.code, blocks), self.code.block_size
        fresh = ~(self.held.get(stream, 0) >> position) & ((1 << count) - 1)
        for skip, length in bits.runs(fresh):
            if length := min(length, self.capacity - self.count):
                self._append(stream, position + skip, length, rows[skip * size : (skip + length) * size])

    def _append(self, stream: int, position: int, count: int, rows: memoryview) -> None:
        size = self.code.block_size
        if self._rows is None:
            self._rows = self._coder.take(self.capacity * size)
        self._rows[self.count * size : (self.count + count) * size] = rows
        self.count += count
        self.held[stream] = self.held.get(stream, 0) | bits.span(position, count)
        last = self._unsolved[-1] if self._unsolved else None
        if last and last[0] == stream and last[1] + last[2] == position:
            last[2] += count
        else:
            self._unsolved.append([stream, position, count])

    def attempt(self, out: memoryview) -> Callable[[], bool]:
        """Work for a job: solve into `out` from the rows so far, and say whether they sufficed."""
        runs, self._unsolved = self._unsolved, []
        solver, rows = self._solver, self._rows
        self.solving, self.solve_at = True, self.count

        def solve() -> bool:
            assert rows is not None
            solved = any(solver.add(*run) for run in runs)
            if solved:
                solver.solve(rows, out)
            return solved

        return solve

    def fell_short(self) -> None:
        self.solving = False
        self.solve_at += self._solver.missing
        if self.solve_at > self.goal:
            # One segment in thousands needs hundreds more, so the surplus doubles each time.
            self.goal = min(2 * self.solve_at - self.code.message_blocks, self.capacity)

    def release(self) -> None:
        for supply in list(self.credit):
            self.forgive(supply)
        if self._rows is not None and not self.solving:
            self._coder.give(self._rows)
        self._rows = None
