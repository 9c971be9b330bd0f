"""One interface to the five codes: a stripe's message in, a block for each shard out, and back.

Every stripe uses the same equations, so the set of shards held decides what can be decoded.
"""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from p2pfountain.formats.manifest import Buffer
from p2pfountain.kernels.memory import allocate
from p2pfountain.runtime import bits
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

    def encode_into(self, blocks: Sequence[memoryview]) -> Iterator[memoryview]:
        """Write each shard's block to its place in `blocks`, and yield it while it is still in the cache."""
        rows, size = self.encode(), self.shape.block_size
        for shard, block in enumerate(blocks):
            block[:] = rows[shard * size : (shard + 1) * size]
            yield block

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
        """The first shards in `order` that decode these levels, or None if they are too few."""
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
