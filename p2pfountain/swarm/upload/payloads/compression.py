"""What the payloads of a node's shares have in common: the choice of a level, and their memory.

The level is the highest at which the workers make payloads faster than the path takes them. Their speed
is measured by the clock, so it falls when other programs want the processors.
"""

from p2pfountain.swarm.catalogue import Listed

# By zstd's level: the time it takes, against level 1's. Those between gained under 2% on Python packages.
LEVELS = {1: 1.0, 3: 1.5, 6: 4.5, 9: 7.0, 16: 70.0}
_HEADROOM = 1.25
_MOMENT = 0.02  # seconds; a payload that takes less at a higher level gets that
_FIRST_SPEED, _FIRST_RATIO = 300e6, 0.25  # bytes a second at level 1, and the fraction that is left
_MEASURABLE = 1 << 19  # bytes; the time for fewer says more of the scheduler than of zstd
_MOST_BYTES = 32 << 20


class Compression:
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._speed, self._ratio = _FIRST_SPEED, _FIRST_RATIO
        self._kept: dict[Listed, int] = {}
        self._bytes = 0

    def level_for(self, rate: float, size: int) -> int:
        """For up to `size` bytes, on a path of `rate` bytes a second."""
        most = self._speed * max(self._ratio * self.workers / (_HEADROOM * rate), _MOMENT / size)
        return max((level for level, cost in LEVELS.items() if cost <= most), default=1)

    def measure(self, level: int, size: int, packed: int, seconds: float) -> None:
        if level in LEVELS and size >= _MEASURABLE:
            self._ratio += (packed / size - self._ratio) / 3
            if seconds > 0:
                self._speed += (size * LEVELS[level] / seconds - self._speed) / 3

    def keep(self, listed: Listed, data: bytes) -> None:
        """Give `listed` its bytes, and take them from the payloads that were kept longest ago."""
        self.forget(listed)
        self._bytes += len(data)
        listed.data, self._kept[listed] = data, len(data)
        while self._bytes > _MOST_BYTES:
            self.forget(next(iter(self._kept)))

    def forget(self, listed: Listed) -> None:
        self._bytes -= self._kept.pop(listed, 0)
        listed.data = None
