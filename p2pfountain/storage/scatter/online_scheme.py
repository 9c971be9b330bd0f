"""The online code, for scattered shares."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.encoder import Encoder
from p2pfountain.formats.manifest import Buffer
from p2pfountain.storage.scatter.scheme import STREAM, DryRun, Scheme, SingleLevelRun
from p2pfountain.storage.scatter.shape import Shape


class OnlineScheme(Scheme):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = OnlineCode(self.size, shape.block_size)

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

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        size, solver = self.shape.block_size, self._code.solver()
        rows = self._scratch("blocks", self.shards * size)
        for row, (shard, block) in enumerate(blocks.items()):
            solver.add(STREAM, shard, 1)
            rows[row * size : (row + 1) * size] = block
        out = self._scratch("decoded", self._code.composite_size)
        solver.solve(rows[: len(blocks) * size], out)
        return {0: out[: self.size]}

    def dry_run(self) -> DryRun:
        solver = self._code.solver()
        return SingleLevelRun(lambda shard: solver.add(STREAM, shard, 1))
