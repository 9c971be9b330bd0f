"""The msgpack that manifests and heads are made of: a run of scalars, of which the first is a version.

Without arrays and maps, no input can make the parser build much more than it was given.
"""

import io
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import msgpack

from p2pfountain.errors import InputError
from p2pfountain.formats.entries import bad_manifest

# Packing values as an array is several times as fast as one at a time, but holds the GIL throughout.
_BATCH_SIZE = 1 << 14


def pack_scalars(values: Iterable[object]) -> bytes:
    packer, remaining, packed = msgpack.Packer(), iter(values), io.BytesIO()
    while batch := list(islice(remaining, _BATCH_SIZE)):
        packed.write(packer.pack(batch)[len(packer.pack_array_header(len(batch))) :])
    return packed.getvalue()


def unpack_scalars(data: bytes, newest: int) -> Iterator[Any]:
    """Yield the version, once checked, and the values after it. Reading past the last is an `InputError`."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(data) + 1, max_array_len=0, max_map_len=0, max_ext_len=0)
    unpacker.feed(data)
    try:
        found = next(unpacker, None)
        if type(found) is int and 1 <= found <= newest:
            yield found
            yield from unpacker
            raise bad_manifest("it is cut short")
    except InputError:
        raise
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise bad_manifest("it is malformed") from None
    if type(found) is int and found > newest:
        raise too_new(f"it has format version {found}")
    raise bad_manifest("it does not start with a version")


def too_new(cause: str) -> InputError:
    return InputError(
        f"cannot use the share's manifest: {cause}, which this version does not know. Upgrade p2pfountain."
    )
