"""A segment that is being fetched: the check blocks so far, and who owes more."""

from collections.abc import Callable

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.decoder import Solver
from p2pfountain.runtime import bits
from p2pfountain.swarm.coder import Coder
from p2pfountain.swarm.plain import PLAIN, assemble
from p2pfountain.swarm.rows import Origin, Rows, Run
from p2pfountain.swarm.supply import Supply


def enough(message_blocks: int) -> int:
    """How many check blocks to ask for: nearly always sufficient, so that no second round is needed."""
    return message_blocks + 8 + message_blocks // 512


class Debt:
    """What one source owes of one segment."""

    __slots__ = ("credit", "named", "relays")

    def __init__(self) -> None:
        # Below zero when a source has sent more than its credit, which it counts against the next.
        self.credit = 0
        self.relays: dict[int, int] = {}  # stream: positions
        self.named = 0  # how many those are

    @property
    def blocks(self) -> int:
        return max(self.credit, 0) + self.named


class Partial:
    def __init__(self, index: int, code: OnlineCode, coder: Coder, plain: bool = False) -> None:
        self.index, self.code, self._coder, self.plain = index, code, coder, plain
        self.debts: dict[Supply, Debt] = {}
        self._owed = 0
        self.asked: dict[int, int] = {}  # stream: positions that some relay owes
        self.solving = False
        self.disputed = False  # it decoded to the wrong hash, and the false blocks are being sought
        # Taken from one source alone, which a wrong hash will then convict.
        self.exclusive = self.admits_suspects = False
        self.sole: Supply | None = None
        self._start()

    def _start(self) -> None:
        blocks = self.code.message_blocks
        self.goal, self.solve_at = blocks if self.plain else enough(blocks), blocks
        self.rows = Rows(self._coder, self.code.block_size, self.goal + 64 + blocks // 10)
        self._solver: Solver | None = None
        self._solver_rows = 0

    @property
    def shortfall(self) -> int:
        """Blocks that nobody has been asked for yet, and could be now."""
        return 0 if self.solving or self.disputed else self.goal - self.rows.count - self._owed

    def accepts(self, supply: Supply, relayed: bool) -> bool:
        if self.disputed or supply.banned or (supply.suspect and not self.admits_suspects):
            return False
        if self.exclusive:
            return not relayed and self.sole in (None, supply)
        return supply.relays_trusted or not relayed

    def unclaimed(self, stream: int, positions: int) -> int:
        return positions & ~(self.rows.held.get(stream, 0) | self.asked.get(stream, 0))

    def _debt(self, now: float, supply: Supply, count: int) -> Debt:
        supply.promise(now, count)
        self._owed += count
        return self.debts.get(supply) or self.debts.setdefault(supply, Debt())

    def promise(self, now: float, supply: Supply, count: int) -> int:
        """Expect `count` more fresh blocks from `supply`. Returns the credit to send for that."""
        debt = self._debt(now, supply, count)
        before, debt.credit = debt.credit, max(debt.credit, 0) + count
        if self.exclusive:
            self.sole = supply
        return count - min(before, 0)

    def promise_relay(self, now: float, supply: Supply, stream: int, positions: int) -> None:
        debt = self._debt(now, supply, positions.bit_count())
        debt.named += positions.bit_count()
        debt.relays[stream] = debt.relays.get(stream, 0) | positions
        self.asked[stream] = self.asked.get(stream, 0) | positions

    def _settle(self, supply: Supply, count: int) -> None:
        supply.owed -= count
        self._owed -= count

    def pay(self, supply: Supply, count: int) -> None:
        if debt := self.debts.get(supply):
            self._settle(supply, max(0, min(debt.credit, count)))
            debt.credit -= count

    def pay_relay(self, supply: Supply, stream: int, positions: int) -> None:
        if (debt := self.debts.get(supply)) and (paid := debt.relays.get(stream, 0) & positions):
            debt.relays[stream] ^= paid
            self.asked[stream] ^= paid
            debt.named -= paid.bit_count()
            self._settle(supply, paid.bit_count())

    def forgive_relays(self, supply: Supply) -> None:
        if debt := self.debts.get(supply):
            for stream in debt.relays:
                self.pay_relay(supply, stream, -1)

    def forgive(self, supply: Supply) -> None:
        self.forgive_relays(supply)
        if debt := self.debts.pop(supply, None):
            self._settle(supply, debt.blocks)
        if self.sole is supply:
            self.sole = None

    def receive(self, origin: Origin, stream: int, position: int, count: int, blocks: memoryview) -> bool:
        """True if any of these blocks was owed."""
        supply, relayed = origin
        assert supply
        owed = self._owed
        if relayed or stream == PLAIN:
            self.pay_relay(supply, stream, bits.span(position, count))
        else:
            self.pay(supply, count)
        fits = (
            stream == PLAIN and not relayed and position + count <= self.goal
            if self.plain
            else stream != PLAIN
        )
        if fits and self.accepts(supply, relayed) and (self.sole or not self.exclusive):
            self.rows.add(stream, position, self._coder.rows(self.code, blocks), origin)
        return self._owed < owed

    def sift(self, keep: Callable[[Run], bool]) -> None:
        """Begin again with only some of the rows."""
        assert not self.solving
        old, kept, self.plain = self.rows, [] if self.plain else filter(keep, self.rows.runs), False
        for supply in self.debts:
            self.pay_relay(supply, PLAIN, -1)
        self._start()
        for run in kept:
            self.rows.add(run.stream, run.position, old.view(run.row, run.count), run.origin)
        old.release()

    def attempt(self, out: memoryview) -> Callable[[], memoryview | None]:
        """Work for a job: give the message, solved into `out` if need be, or None if more rows are needed."""
        rows, self.solving = self.rows, True
        if self.plain:
            return lambda: assemble(rows, out)
        solver = self._solver = self._solver or self.code.solver()
        names, buffer = rows.names_from(self._solver_rows), rows.buffer
        self.solve_at = self._solver_rows = rows.count

        def solve() -> memoryview | None:
            if not any(solver.add(*name) for name in names):
                return None
            solver.solve(buffer, out)
            return out

        return solve

    def fell_short(self) -> None:
        assert self._solver
        self.solve_at += self._solver.missing
        if self.solve_at > self.goal:
            # One segment in thousands needs hundreds more, so the surplus doubles each time.
            self.goal = min(2 * self.solve_at - self.code.message_blocks, self.rows.capacity)

    def release(self) -> None:
        for supply in list(self.debts):
            self.forgive(supply)
        if not self.solving:
            self.rows.release()
