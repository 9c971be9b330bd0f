"""The control messages between peers. Each is a msgpack array: its kind, then its arguments."""

from collections.abc import Iterable, Iterator

from p2pfountain.kernels.packets import POSITION_BITS, SEGMENT_BITS
from p2pfountain.runtime import bits
from p2pfountain.wire.fields import pack, pack_bits
from p2pfountain.wire.reliable import MAX_MESSAGE

MAX_SEGMENTS = 1 << SEGMENT_BITS
MAX_POSITION = 1 << POSITION_BITS  # a stream ends here, so that a bitmap of its positions fits one message
MAX_CREDIT = 8192  # outstanding, for one segment
MAX_ORDERS = 64  # segments that one peer may have credit for at once
MAX_OFFERS = 1024  # streams, over all segments, that one peer may hold or ask to have relayed
MAX_AUDITS = 512  # unanswered, from one peer
MAX_ADDRESSES = 12  # in one message
FINGERPRINT_SIZE = 16
_HOLD_FRAMING, _ENTRY_FRAMING = 12, 18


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


def _positions(positions: int) -> tuple[int, bytes]:
    first = bits.lowest(positions)
    return first, pack_bits(positions >> first)


def hold(news: Iterable[tuple[int, int, int]]) -> Iterator[bytes]:
    """`news` gives a segment, a stream and a set of positions at a time."""
    entries: list[list[object]] = []
    size = _HOLD_FRAMING
    for segment, stream, positions in news:
        first, bitmap = _positions(positions)
        if size + _ENTRY_FRAMING + len(bitmap) > MAX_MESSAGE:
            yield pack(["hold", entries])
            entries, size = [], _HOLD_FRAMING
        entries.append([segment, stream, first, bitmap])
        size += _ENTRY_FRAMING + len(bitmap)
    if entries:
        yield pack(["hold", entries])


def relay(segment: int, stream: int, positions: int) -> bytes:
    return pack(["relay", segment, stream, *_positions(positions)])


def drop(segment: int) -> bytes:
    return pack(["drop", segment])


def ration(in_force: bool) -> bytes:
    return pack(["ration", in_force])


def allow(segment: int, count: int) -> bytes:
    return pack(["allow", segment, count])


def audit(segment: int, tag: int, stream: int, positions: int) -> bytes:
    return pack(["audit", segment, tag, stream, *_positions(positions)])


def finding(segment: int, tag: int, fingerprint: bytes) -> bytes:
    return pack(["finding", segment, tag, fingerprint])


def peers(addresses: list[bytes]) -> bytes:
    return pack(["peers", addresses])


def more() -> bytes:
    return pack(["more"])


def introduce(address: bytes) -> bytes:
    return pack(["introduce", address])


def knock(address: bytes) -> bytes:
    return pack(["knock", address])
