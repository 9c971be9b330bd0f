"""The messages by which peers agree on chunk indexes and payloads. docs/specs/payloads.md specifies them."""

import enum
from collections.abc import Iterator

from p2pfountain.formats.manifest import DIGEST_SIZE, SEGMENT_SIZE
from p2pfountain.formats.payloads.chunks import LEAST_SIZE_BITS, MOST_CHUNKS, MOST_GROUPS, MOST_SIZE_BITS
from p2pfountain.formats.payloads.payload import EVERY, WHOLE, Description, Selection
from p2pfountain.runtime import bits
from p2pfountain.swarm.messages import Kind
from p2pfountain.wire.fields import ProtocolError, items, natural, typed, unpack_bits

MOST_REPLY = 1 << 16  # bytes in the parts of one reply
_PART = 1080  # bytes, which leaves a message room for its kind and tag
_MOST_LEVEL = 22


class Urgency(enum.IntEnum):
    """How a fetcher would take being referred to the other fetchers."""

    PATIENT = 0
    SEARCHED = 1  # it has not found those that finished and left the seeder
    SLOWED = 2  # they are too slow
    ALONE = 3  # it has reached none


class Refusal(enum.Enum):
    PLAIN = "plain"  # no payload would be smaller than the segment, or none can be made
    FAST = "fast"  # the path is faster than compressing
    REFERRED = "referred"  # another fetcher has been given it
    FORMER = "former"  # the same, but that one has finished, and may be gone


def _set(members: int) -> bytes | None:
    return None if members == EVERY else bits.pack_bits(members)


def _read_set(value: object, limit: int) -> int:
    members = EVERY if value is None else unpack_bits(value)
    if members >> limit > 0:
        raise ProtocolError("a chunk beyond the most that a segment has")
    return members


def _selection(selection: Selection) -> list[object]:
    return [selection.size_bits, _set(selection.groups), _set(selection.chunks), selection.has_context]


def read_selection(value: object) -> Selection:
    size_bits, groups, chunks, has_context = items(value, 4)
    selection = Selection(
        natural(size_bits, MOST_SIZE_BITS + 1),
        _read_set(groups, MOST_GROUPS),
        _read_set(chunks, MOST_CHUNKS),
        typed(has_context, bool),
    )
    if selection.size_bits < LEAST_SIZE_BITS and selection != WHOLE:
        raise ProtocolError("chunks that are too small")
    return selection


def description_fields(description: Description) -> list[object]:
    return [_selection(description.selection), *description[1:]]


def read_description(selection: Selection, level: object, length: object, digest: object) -> Description:
    description = Description(
        selection, read_level(level), natural(length, SEGMENT_SIZE), typed(digest, bytes)
    )
    if not description.length or len(description.digest) != DIGEST_SIZE:
        raise ProtocolError("a malformed payload")
    return description


def read_level(value: object) -> int:
    return natural(value, _MOST_LEVEL + 1)


def read_urgency(value: object) -> Urgency:
    return Urgency(min(natural(value), Urgency.ALONE))


def read_refusal(value: object) -> Refusal:
    """A reason of a later version counts as PLAIN."""
    return next((one for one in Refusal if one.value == typed(value, str)), Refusal.PLAIN)


def index_request(tag: int, segment: int, selection: Selection, urgency: Urgency) -> bytes:
    return Kind.INDEX_REQUEST.pack(tag, segment, _selection(selection), int(urgency))


def payload_request(
    tag: int, segment: int, selection: Selection, level: int | None, urgency: Urgency
) -> bytes:
    return Kind.PAYLOAD_REQUEST.pack(tag, segment, _selection(selection), int(urgency), level)


def _in_parts(kind: Kind, data: bytes, *arguments: int) -> Iterator[bytes]:
    last = max(len(data) - 1, 0) // _PART * _PART
    yield from (Kind.PART.pack(data[at : at + _PART]) for at in range(0, last, _PART))
    yield kind.pack(*arguments, data[last:])


def index(tag: int, keys: bytes) -> Iterator[bytes]:
    return _in_parts(Kind.INDEX, keys, tag)


def inline(tag: int, level: int, data: bytes) -> Iterator[bytes]:
    return _in_parts(Kind.INLINE, data, tag, level)


def payload(tag: int, number: int, description: Description) -> bytes:
    return Kind.PAYLOAD.pack(tag, number, *description[1:])


def refusal(tag: int, reason: Refusal) -> bytes:
    return Kind.REFUSAL.pack(tag, reason.value)


def receiving(segment: int, number: int, description: Description) -> bytes:
    return Kind.RECEIVING.pack(segment, number, *description_fields(description))
