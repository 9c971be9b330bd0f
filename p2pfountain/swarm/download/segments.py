"""The state of every segment of a fetch."""

from collections.abc import Callable

from p2pfountain.formats.payloads.payload import Description
from p2pfountain.swarm.download.partial import Mode, Partial, State
from p2pfountain.swarm.download.priority import Priorities, Priority
from p2pfountain.swarm.download.rows import Run
from p2pfountain.swarm.inventory import Inventory

MOST_OPEN = 28  # segments, of 5 MB each: three round trips of 600 ms at 500 Mbit/s


class SegmentTable:
    """Opens and closes segments. `on_discard` is told of each whose rows were thrown away, all or some."""

    def __init__(self, inventory: Inventory, on_discard: Callable[[int], None]) -> None:
        self._inventory, self._on_discard = inventory, on_discard
        self.priorities = Priorities()
        self._open: dict[int, Partial] = {}
        self._begun = 0  # the set of segments that are open or verified
        # The open segments, urgent ones first. A tuple, so that a loop over them may open and close others.
        self.partials: tuple[Partial, ...] = ()

    def get(self, index: int) -> Partial | None:
        return self._open.get(index)

    def in_form(self, index: int, payload: Description | None) -> Partial | None:
        """The open segment, if its blocks are that payload's, or for None the plain segment's."""
        partial = self._open.get(index)
        return partial if partial and partial.payload == payload else None

    @property
    def missing(self) -> int:
        """The set of segments that are wanted, and neither open nor verified."""
        return self.priorities.wanted & ~self._begun

    def prioritize(self, segments: int, priority: Priority) -> None:
        self.priorities.set(segments, priority)
        self._list()

    def add_verified(self, segments: int) -> None:
        """Note segments that were never opened: they were here, or have been made of what was."""
        self._begun |= segments

    def open(self, index: int, mode: Mode = Mode.CODED, payload: Description | None = None) -> Partial:
        return self.adopt(
            Partial(index, self._inventory.segment(index), self._inventory.coder, mode, payload)
        )

    def adopt(self, partial: Partial) -> Partial:
        partial.enter(State.RECEIVING)
        self._begun |= 1 << partial.index
        self._open[partial.index] = partial
        self._list()
        return partial

    def restart(self, partial: Partial, mode: Mode, keep: Callable[[Run], bool] = lambda run: False) -> None:
        """Begin an open segment again, with only the rows to `keep`."""
        partial.restart(mode, keep)
        self._on_discard(partial.index)

    def close(self, partial: Partial, state: State) -> None:
        """End an open segment as VERIFIED or as MISSING."""
        partial.enter(state)
        partial.release()
        del self._open[partial.index]
        self._list()
        if state is State.MISSING:
            self._begun &= ~(1 << partial.index)
            self._on_discard(partial.index)

    def abandon(self) -> None:
        """Give back the memory of every open segment. What the journal has of them stays."""
        for partial in self.partials:
            partial.release()
        self._open, self.partials = {}, ()

    def _list(self) -> None:
        urgent = self.priorities.urgent
        self.partials = tuple(sorted(self._open.values(), key=lambda one: not urgent >> one.index & 1))
