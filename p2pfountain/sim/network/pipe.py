"""One direction of an imperfect link. The simulator and the local cluster share this model."""

import math
from dataclasses import dataclass, field
from random import Random

from p2pfountain.kernels.packets import blocks_within, first_size
from p2pfountain.units import MEGABITS, RateUnit

IP_OVERHEAD = 28  # IPv4 and UDP headers, which count against a link's rate
_LUMP = 0.001  # packets that leave within this time of each other travel on together


@dataclass(frozen=True)
class LinkShape:
    """One peer's attachment to the network.

    Delay, jitter and the shares describe the path between two peers with this same shape, so each end
    contributes half. Rates are in bytes a second and times in seconds.
    """

    up: float = math.inf
    down: float = math.inf
    queue: float = 0.05  # the longest wait at either rate; later packets are dropped
    policed: bool = False  # the queue is a token bucket instead: it drops as much, but delays nothing
    rtt: float = 0.0
    jitter: float = 0.0  # the most extra delay each way; it keeps packets in order
    loss: float = 0.0  # each way
    burst: float = 1.0  # the mean number of packets lost in a row; 1 for independent loss
    reorder: float = 0.0  # the share of packets that later ones overtake
    duplicate: float = 0.0
    mtu: int = 1500  # larger packets vanish
    # The units in which `up` and `down` were written, if they were.
    written_up: RateUnit | None = field(default=None, compare=False)
    written_down: RateUnit | None = field(default=None, compare=False)

    @property
    def up_unit(self) -> RateUnit:
        """The unit in which to show `up`."""
        return self.written_up or self.written_down or MEGABITS

    @property
    def down_unit(self) -> RateUnit:
        return self.written_down or self.written_up or MEGABITS

    @property
    def most_blocks(self) -> int:
        """In one packet."""
        return blocks_within(self.mtu - IP_OVERHEAD)


def _half(share: float) -> float:
    """What each of two ends must do for the path to do `share`."""
    return 1 - math.sqrt(1 - share)


class Pipe:
    """A drop-tail queue at a fixed rate, then loss, then delay."""

    def __init__(self, shape: LinkShape, rate: float, random: Random) -> None:
        self.shape, self.rate, self._random = shape, rate, random
        self.carried = 0  # IP bytes that got into the queue
        self.offered = self.overflowed = 0  # packets
        self._free_at = self._last_out = -math.inf
        self._loss = _half(shape.loss)
        self._losing = 0
        self._until_loss = self._clear_stretch()

    def backlog(self, now: float) -> float:
        return max(0.0, self._free_at - now)

    def _geometric(self, chance: float) -> float:
        """Failures before the first success."""
        if not 0 < chance < 1:
            return 0 if chance else math.inf
        return math.floor(math.log(1 - self._random.random()) / math.log(1 - chance))

    def _clear_stretch(self) -> float:
        loss, burst = self._loss, self.shape.burst
        return self._geometric(loss / (loss + burst * (1 - loss)))

    def carry(self, now: float, data: bytes) -> list[tuple[float, bytes]]:
        """What comes out, and when, of one datagram or of a batch."""
        shape, size = self.shape, first_size(data) if data else 0
        if size and (rest := len(data) % size):
            return self.carry(now, data[:-rest]) + self.carry(now, data[-rest:])
        if not size or size + IP_OVERHEAD > shape.mtu:
            return []
        count, each = len(data) // size, (size + IP_OVERHEAD) / self.rate
        start = max(now, self._free_at)
        fits = min(count, math.floor((shape.queue - (start - now)) / each) + 1) if each else count
        fits = max(fits, 0)
        self.offered += count
        self.overflowed += count - fits
        self.carried += fits * (size + IP_OVERHEAD)
        self._free_at = start + fits * each
        step = max(1, int(_LUMP / each)) if each else count
        out: list[tuple[float, bytes]] = []
        for first in range(0, fits, step):
            last = min(first + step, fits)
            if lump := self._survivors(data[first * size : last * size], size):
                self._delay(now if shape.policed else start + last * each, lump, size, out)
        return out

    def _survivors(self, lump: bytes, size: int) -> bytes:
        count = len(lump) // size
        if not self._losing and self._until_loss >= count:
            self._until_loss -= count
            return lump
        kept = []
        for at in range(0, len(lump), size):
            if not self._losing and self._until_loss <= 0:
                self._losing = 1 + int(self._geometric(1 / self.shape.burst))
                self._until_loss = self._clear_stretch()
            if self._losing:
                self._losing -= 1
            else:
                self._until_loss -= 1
                kept.append(lump[at : at + size])
        return b"".join(kept)

    def _delay(self, at: float, lump: bytes, size: int, out: list[tuple[float, bytes]]) -> None:
        shape, chance = self.shape, self._random.random
        at += shape.rtt / 4
        if shape.jitter:
            at = self._last_out = max(at + chance() * shape.jitter / 2, self._last_out)
        if not shape.reorder and not shape.duplicate:
            out.append((at, lump))
            return
        for start in range(0, len(lump), size):
            packet = lump[start : start + size]
            late = chance() * max(shape.rtt / 4, 0.002) if chance() < _half(shape.reorder) else 0.0
            out.append((at + late, packet))
            if chance() < _half(shape.duplicate):
                out.append((at + late + _LUMP * chance(), packet))
