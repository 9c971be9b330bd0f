"""The online code, for scattered shares."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.decoder import Solver
from p2pfountain.codes.encoder import Encoder
from p2pfountain.formats.manifest import Buffer
from p2pfountain.runtime import bits
from p2pfountain.runtime.recent import Recent
from p2pfountain.storage.scatter.scheme import STREAM, DryRun, Scheme, SingleLevelRun
from p2pfountain.storage.scatter.shape import Shape

_SOLVERS = 16  # that are kept; more than a fetch has in use at once


class OnlineScheme(Scheme):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = OnlineCode(self.size, shape.block_size)
        # The finished solvers of `choose`, by their shards. Jobs only read them, and may share one.
        self._solvers = Recent[tuple[int, ...], Solver](_SOLVERS)

    def message_buffer(self) -> memoryview:
        return self._scratch("message", self._code.composite_size)[: self.size]

    def _encoder(self) -> Encoder:
        return self._code.encoder_in(self._scratch("message", self._code.composite_size))

    def encode(self) -> memoryview:
        size = self.shape.block_size
        out = self._scratch("blocks", self.shards * size)
        self._encoder().write(STREAM, 0, self.shards, out, size)
        return out

    def encode_into(self, blocks: Sequence[memoryview]) -> Iterator[memoryview]:
        write, size = self._encoder().write, self.shape.block_size
        for shard, block in enumerate(blocks):
            write(STREAM, shard, 1, block, size)
            yield block

    def _solve(self, shards: Iterable[int]) -> tuple[Solver, list[int]]:
        """A solver that has been given these shards until they were enough, and those that it took."""
        solver, taken = self._code.solver(), []
        for shard in shards:
            taken.append(shard)
            if solver.add(STREAM, shard, 1):
                break
        return solver, taken

    def known(self, shards: int) -> set[int]:
        return set() if self._solve(bits.members(shards))[0].missing else {0}

    def choose(self, order: Sequence[int], levels: Collection[int]) -> list[int] | None:
        solver, chosen = self._solve(order)
        if solver.missing:
            return None
        self._solvers.put(tuple(chosen), solver)
        return chosen

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        size, solver = self.shape.block_size, self._solvers.get(tuple(blocks)) or self._solve(blocks)[0]
        rows = self._scratch("blocks", self.shards * size)
        for row, block in enumerate(blocks.values()):
            rows[row * size : (row + 1) * size] = block
        out = self._scratch("decoded", self._code.composite_size)
        solver.solve(rows[: len(blocks) * size], out)
        return {0: out[: self.size]}

    def dry_run(self) -> DryRun:
        solver = self._code.solver()
        return SingleLevelRun(lambda shard: solver.add(STREAM, shard, 1))
