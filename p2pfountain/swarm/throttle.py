"""A limit on downloading. Blocks come only when asked for, so it is a limit on asking."""

from p2pfountain.kernels.packets import PACKET_SIZE

_SLACK = 0.2  # seconds of it that may be saved up; longer than a fetch's tick
_LUMP = 0.02


class Throttle:
    def __init__(self, now: float) -> None:
        self._at, self._blocks = now, 0.0

    def room(self, now: float, limit: float) -> int:
        """How many blocks may be asked for now, at `limit` bytes a second."""
        rate = limit / PACKET_SIZE
        self._at, self._blocks = now, min(self._blocks + (now - self._at) * rate, rate * _SLACK + 1)
        return int(self._blocks) if self._blocks >= rate * _LUMP else 0

    def spend(self, blocks: int) -> None:
        self._blocks -= blocks
