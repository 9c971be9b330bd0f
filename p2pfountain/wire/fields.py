"""Reading msgpack that came from a peer. Whatever does not fit raises ProtocolError."""

from typing import Any, TypeVar

import msgpack

T = TypeVar("T")


class ProtocolError(Exception):
    """An authenticated peer sent something that the protocol does not allow."""


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(data: bytes | memoryview, kind: type[T]) -> T:
    # msgpack bounds every length that it reads by the length of `data`.
    try:
        value = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError("malformed msgpack") from error
    return typed(value, kind)


def typed(value: object, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ProtocolError(f"expected {kind.__name__}")
    return value


def natural(value: object, limit: int = 1 << 64) -> int:
    """`value` as a whole number below `limit`."""
    if type(value) is not int or not 0 <= value < limit:
        raise ProtocolError(f"expected a whole number below {limit}")
    return value


def items(value: object, count: int) -> list[Any]:
    """The first `count` items of an array. A later version may append more."""
    if type(value) is not list or len(value) < count:
        raise ProtocolError(f"expected an array of {count}")
    return value[:count]


def unpack_bits(value: object) -> int:
    return int.from_bytes(typed(value, bytes), "little")
