"""A limit on downloading. Blocks come only when asked for, so it is a limit on asking."""

from p2pfountain.kernels.packets import PACKET_SIZE

_SLACK = 0.2  # seconds of it that may be saved up; longer than the time between a scheduler's reviews
_LUMP = 0.02  # seconds of it that are asked for at once, at the least


class Throttle:
    """A token bucket of blocks, for all the fetches of a node."""

    def __init__(self, now: float) -> None:
        self.limit: float | None = None  # bytes of UDP payload a second
        self._at, self._blocks = now, 0.0

    def room(self, now: float, wanted: int) -> int:
        """How many of `wanted` blocks may be asked for now."""
        if not self.limit:
            return wanted
        rate = self.limit / PACKET_SIZE
        self._at, self._blocks = now, min(self._blocks + (now - self._at) * rate, rate * _SLACK + 1)
        return min(wanted, int(self._blocks)) if self._blocks >= rate * _LUMP else 0

    def spend(self, blocks: float) -> None:
        if self.limit:
            self._blocks -= blocks
