"""How many blocks to put in one packet: datagram path MTU discovery, after RFC 8899.

One block always fits. More are sent only once a padded probe of that size has been acknowledged, and only
until large packets stop arriving while small ones still do.
"""

from p2pfountain.kernels.packets import MOST_BLOCKS

_SIZES = (MOST_BLOCKS, 3)  # blocks, for MTUs of about 9,000 and 4,000 bytes
_MOST_PROBES = 3  # of one size; RFC 8899's MAX_PROBES
_BLACK_HOLE = 6  # large packets lost, with no later one delivered
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 600.0  # seconds between searches; it grows with each that is not the last


class PacketSize:
    """The search for one route. It is the sender of its probes, whose position is their size.

    The route carries the packets from `first_number` on.
    """

    def __init__(self, first_number: int = 0) -> None:
        self.blocks = 1
        self._search_at, self._wait = 0.0, _FIRST_WAIT
        self._to_try: list[int] = []
        self._probing = False
        # The number of the last large packet that arrived, and how many were lost after it.
        self._delivered, self._lost = first_number, 0

    def is_due(self, now: float) -> bool:
        """Whether to call `probe`."""
        wanted = bool(self._to_try) or (now >= self._search_at and self.blocks < MOST_BLOCKS)
        return wanted and not self._probing

    def probe(self, now: float, most: int) -> int:
        """The size of a probe to send, or 0. `most` is what the route's first link takes."""
        if not self._to_try:
            sizes = [size for size in sorted({*_SIZES, most}) if self.blocks < size <= most]
            self._to_try = [size for size in sizes for _ in range(_MOST_PROBES)]
            self._search_at, self._wait = now + self._wait, min(4 * self._wait, _LONGEST_WAIT)
        self._probing = bool(self._to_try)
        return self._to_try.pop() if self._to_try else 0

    def settle(self, position: int, delivered: int, lost: int) -> None:
        self._probing = False
        if delivered:
            self.blocks, self._to_try, self._lost = position, [], 0

    def on_delivered(self, number: int) -> None:
        """A large packet has arrived."""
        if number > self._delivered:
            self._delivered, self._lost = number, 0

    def on_lost(self, number: int, packets: int) -> None:
        if number > self._delivered:
            self._lost += packets

    def shrink_if_needed(self) -> bool:
        """Go back to one block if large packets no longer arrive, and say so."""
        if self.blocks == 1 or self._lost < _BLACK_HOLE:
            return False
        self.blocks = 1
        return True
