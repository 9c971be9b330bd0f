"""The five codes behind one face: a stripe's message in, a block for each place out, and back.

Every stripe uses the same equations, so which places are held says alone what can be decoded.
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
from p2pfountain.storage.scatter.record import unsound
from p2pfountain.storage.scatter.shape import Shape

STREAM = 1  # a place is a position in this stream, for every code


class Tally(Protocol):
    """A decoding of places alone."""

    def add(self, place: int) -> bool:
        """False if the block would add nothing."""

    @property
    def known(self) -> Collection[int]: ...


class Count:
    """The tally of a code with one level, from a function that adds a place and says if that was enough."""

    def __init__(self, add: Callable[[int], bool]) -> None:
        self._add, self.known = add, range(0)

    def add(self, place: int) -> bool:
        self.known = range(self._add(place))
        return True


class Scheme:
    """What `encode` and `decode` return is good until the same thread calls them again."""

    # With this many blocks to spare, a decoding fails too rarely to be worth trying.
    sure_slack: int | None = None

    def __init__(self, shape: Shape) -> None:
        self.shape, self.size, self.places = shape, shape.starts[-1], sum(shape.places)
        self._own = threading.local()

    def _scratch(self, name: str, size: int) -> memoryview:
        held: memoryview | None = getattr(self._own, name, None)
        if held is None or len(held) < size:
            setattr(self._own, name, held := allocate(size))
        return held[:size]

    def message_buffer(self) -> memoryview:
        """Where this thread puts the message for `encode`. It may hold anything."""
        return self._scratch("message", self.size)

    def encode(self) -> memoryview:
        """The blocks of all places, end to end."""
        raise NotImplementedError

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        """Each level's part of the message, from the places that `choose` gave, in that order."""
        raise NotImplementedError

    def tally(self) -> Tally:
        raise NotImplementedError

    def known(self, places: int) -> set[int]:
        """The levels that these places decode."""
        tally = self.tally()
        for place in bits.members(places):
            tally.add(place)
            if len(tally.known) == len(self.shape.blocks):
                break
        return set(tally.known)

    def choose(self, order: Sequence[int], levels: Collection[int]) -> list[int] | None:
        """The first places that give these levels, if any do."""
        return self._choose(order, set(levels))

    def _choose(self, order: Iterable[int], levels: set[int]) -> list[int] | None:
        tally, chosen = self.tally(), []
        for place in order:
            if tally.add(place):
                chosen.append(place)
                if levels.issubset(tally.known):
                    return chosen
        return None

    def slack(self, places: int, level: int) -> int:
        """How many blocks more than the level needs by count. Below 0, it cannot be decoded."""
        return places.bit_count() - self.shape.blocks[0]

    def encodable(self, known: Collection[int]) -> list[int]:
        """The levels whose blocks can be made again from the known ones."""
        return sorted(known)

    def shortcut(self, place: int, held: int) -> list[int] | None:
        """A few held places whose blocks XOR to this one's."""
        return None


class _Online(Scheme):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._code = OnlineCode(self.size, shape.block_size)

    def message_buffer(self) -> memoryview:
        return self._scratch("message", self._code.composite_size)[: self.size]

    def encode(self) -> memoryview:
        size = self.shape.block_size
        out = self._scratch("blocks", self.places * size)
        encoder = self._code.encoder_in(self._scratch("message", self._code.composite_size))
        encoder.write(STREAM, 0, self.places, out, size)
        return out

    def decode(self, blocks: Mapping[int, Buffer], levels: Collection[int]) -> dict[int, memoryview]:
        size, solver = self.shape.block_size, self._code.solver()
        rows = self._scratch("blocks", self.places * size)
        for row, (place, block) in enumerate(blocks.items()):
            solver.add(STREAM, place, 1)
            rows[row * size : (row + 1) * size] = block
        out = self._scratch("decoded", self._code.composite_size)
        solver.solve(rows[: len(blocks) * size], out)
        return {0: out[: self.size]}

    def tally(self) -> Tally:
        solver = self._code.solver()
        return Count(lambda place: solver.add(STREAM, place, 1))


def scheme_for(shape: Shape) -> Scheme:
    """All but the online code need numpy, and so are loaded late."""
    if shape.code == "online":
        return _Online(shape)
    try:
        if shape.code in PRIORITY_CODES:
            from p2pfountain.storage.scatter.priority_scheme import PriorityScheme

            return PriorityScheme(shape)
        from p2pfountain.storage.scatter.systematic_schemes import BundleScheme, ParityScheme

        return BundleScheme(shape) if shape.code == "hb" else ParityScheme(shape)
    except InputError as error:
        raise unsound(str(error)) from None
