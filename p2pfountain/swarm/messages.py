"""The control messages between peers. Each is a msgpack array: its kind, then its arguments."""

from collections.abc import Iterator

from p2pfountain.kernels.packets import POSITION_BITS, SEGMENT_BITS
from p2pfountain.swarm import bits
from p2pfountain.wire.fields import pack

MAX_SEGMENTS = 1 << SEGMENT_BITS
MAX_POSITION = 1 << POSITION_BITS  # a stream ends here, so that a bitmap of its positions fits one message
MAX_CREDIT = 8192  # outstanding, for one segment
MAX_ORDERS = 64  # segments that one peer may have credit for at once


def head(encoded: bytes) -> bytes:
    return pack(["head", encoded])


def have(segments: int) -> Iterator[bytes]:
    return (pack(["have", first, bitmap]) for first, bitmap in bits.pieces(segments, 8192))


def whole() -> bytes:
    return pack(["whole"])


def lack(segment: int) -> bytes:
    return pack(["lack", segment])


def credit(segment: int, count: int) -> bytes:
    return pack(["credit", segment, count])


def cancel(segment: int) -> bytes:
    return pack(["cancel", segment])


def decline(segment: int, count: int) -> bytes:
    return pack(["decline", segment, count])
