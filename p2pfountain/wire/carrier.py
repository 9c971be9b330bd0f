"""What moves a session's packets. A session knows its peer by key, so its address and carrier may change."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from p2pfountain.formats.address import Address

UDP = "udp"


class Route(NamedTuple):
    """The way to a peer."""

    address: Address  # in the carrier's own terms: only for UDP must it be an IP address and a port
    local: bytes = b""  # what the carrier needs to answer from the address that the peer contacted
    carrier: str = UDP

    @property
    def remote(self) -> tuple[str, Address]:
        """What tells the far end of this route from that of any other."""
        return self.carrier, self.address


class Carrier(Protocol):
    """Moves sealed packets. It may lose, repeat and reorder them, and none of its calls blocks."""

    name: str  # the `carrier` of its routes

    def receive(self) -> Iterator[tuple[Route, memoryview]]:
        """What has arrived: single packets, or batches. Each is good only until the next is asked for."""

    def send(self, route: Route, data: bytes | memoryview) -> None:
        """Send one packet, or a batch. A failure is a loss, not an error."""

    def most_blocks(self, route: Route) -> int:
        """How many blocks a packet may have, for all that is known here. It must never go in fragments."""
