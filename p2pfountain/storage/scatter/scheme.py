"""One interface to the five codes: a stripe's message in, a block for each shard out, and back.

Every stripe uses the same equations, so the set of shards held decides what can be decoded.
"""

import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Protocol

from p2pfountain.codes import OnlineCode
from p2pfountain.errors import InputError
from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.memory import allocate
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.choices import PRIORITY_CODES
from p2pfountain.storage.scatter.record import invalid_record
from p2pfountain.storage.scatter.shape import Shape

STREAM = 1  # a shard is a position in this stream, for every code


class DryRun(Protocol):
    """A decoding without data, which finds the levels that a set of shards would give."""

    def add(self, shard: int) -> bool:
        """Add a shard. Returns False if its block would add nothing."""

    @property
    def known(self) -> Collection[int]: ...


class SingleLevelRun:
    """The dry run of a code with one level. `add` takes a shard, and says whether there are enough now."""

    def __init__(self, add: Callable[[int], bool]) -> None:
        self._add, self.known = add, range(0)

    def add(self, shard: int) -> bool:
        self.known = range(self._add(shard))
        return True


class Scheme:
    """A code, set up for one shape.

    What `encode` and `decode` return is good until the same thread calls them again.
    """

    # With this many blocks to spare, a decoding fails too rarely to be worth trying.
    sure_slack: int | None = None

    def __init__(self, shape: Shape) -> None:
        self.shape, self.size, self.shards = shape, shape.starts[-1], sum(shape.shards)
        self._own = threading.local()

    def _scratch(self, name: str, size: int) -> memoryview:
        held: memoryview | None = getattr(self._own, name, None)
        if held is None or len(held) < size:
            setattr(self._own, name, held := allocate(size))
        return held[:size]

    def message_buffer(self) -> memoryview:
        """This thread's buffer for the message to `encode`. It is not cleared between uses."""
        return self._scratch("message", self.size)

    def encode(self) -> memoryview:
        """The blocks of all shards, end to end."""
        raise NotImplementedError

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        """Each level's part of the message, from the shards that `choose` gave, in that order."""
        raise NotImplementedError

    def dry_run(self) -> DryRun:
        raise NotImplementedError

    def known(self, shards: int) -> set[int]:
        """The levels that these shards decode."""
        dry_run = self.dry_run()
        for shard in bits.members(shards):
            dry_run.add(shard)
            if len(dry_run.known) == len(self.shape.blocks):
                break
        return set(dry_run.known)

    def choose(self, order: Sequence[int], levels: Collection[int]) -> list[int] | None:
        """The first shards that give these levels, if any do."""
        return self._choose(order, set(levels))

    def _choose(self, order: Iterable[int], levels: set[int]) -> list[int] | None:
        dry_run, chosen = self.dry_run(), []
        for shard in order:
            if dry_run.add(shard):
                chosen.append(shard)
                if levels.issubset(dry_run.known):
                    return chosen
        return None

    def slack(self, shards: int, level: int) -> int:
        """How many more of `shards` there are than the level needs. Below 0, it cannot be decoded."""
        return shards.bit_count() - self.shape.blocks[0]

    def encodable(self, known: Collection[int]) -> list[int]:
        """The levels whose blocks can be made again from the known ones."""
        return sorted(known)

    def shortcut(self, shard: int, held: int) -> list[int] | None:
        """A few held shards whose blocks XOR to this one's."""
        return None


class _Online(Scheme):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = OnlineCode(self.size, shape.block_size)

    def message_buffer(self) -> memoryview:
        return self._scratch("message", self._code.composite_size)[: self.size]

    def encode(self) -> memoryview:
        size = self.shape.block_size
        out = self._scratch("blocks", self.shards * size)
        encoder = self._code.encoder_in(self._scratch("message", self._code.composite_size))
        encoder.write(STREAM, 0, self.shards, out, size)
        return out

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


def scheme_for(shape: Shape) -> Scheme:
    """The scheme for a shape. All but the online code need numpy, and so are imported late."""
    if shape.code == "online":
        return _Online(shape)
    try:
        if shape.code in PRIORITY_CODES:
            from p2pfountain.storage.scatter.priority_scheme import PriorityScheme

            return PriorityScheme(shape)
        from p2pfountain.storage.scatter.systematic_schemes import BundleScheme, ParityScheme

        return BundleScheme(shape) if shape.code == "hb" else ParityScheme(shape)
    except InputError as error:
        raise invalid_record(str(error)) from None
