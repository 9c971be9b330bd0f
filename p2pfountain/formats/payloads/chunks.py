"""Content-defined chunks, by which equal bytes are found anywhere. docs/specs/payloads.md has the rules.

A chunk's key is one 64-bit number: 40 bits of its hash above its length. Consecutive chunks form groups,
which have keys of the same shape. A key only suggests that bytes are equal, and the segment's hash decides.
"""

import sys
from array import array
from collections.abc import Iterable, Iterator, Sequence

from blake3 import blake3

# Of the average size that is asked of FastCDC, as a power of two.
LEAST_SIZE_BITS, MOST_SIZE_BITS = 11, 20
# With no old copy, chunks serve only to find what a share repeats. At 40 KB their keys cost 0.02% of it.
FIRST_COPY_SIZE_BITS = 15
MOST_CHUNKS = 6000  # in a segment, so that a bitmap of them fits a message
KEY_SIZE = 8
LENGTH_BITS = 24
_HASH_SIZE = KEY_SIZE - LENGTH_BITS // 8
_KEY_CONTEXT = "p2pfountain 1 chunk key"
_GROUP_ODDS, _SMALLEST_GROUP, _LARGEST_GROUP = 16, 4, 64  # chunks
MOST_GROUPS = MOST_CHUNKS // _SMALLEST_GROUP + 1
# Bytes from which chunks end at both ends of a file. Smaller files are cut together with their neighbours.
_CUT_ALONE = 2048


def length_of(key: int) -> int:
    return key & ((1 << LENGTH_BITS) - 1)


def pack_keys(keys: Iterable[int]) -> bytes:
    packed = array("Q", keys)
    if sys.byteorder == "big":
        packed.byteswap()
    return packed.tobytes()


def unpack_keys(data: bytes) -> Sequence[int]:
    """Raises ValueError unless `data` is whole keys."""
    keys = array("Q", data)
    if sys.byteorder == "big":
        keys.byteswap()
    return keys


class Chunker:
    """Cuts the bytes of one share, or of an older copy of it. Any thread may use it."""

    def __init__(self, share_id: bytes, size_bits: int) -> None:
        self.size_bits, self.longest = size_bits, 4 << size_bits
        self._secret = blake3(share_id, derive_key_context=_KEY_CONTEXT).digest()

    def key(self, data: bytes | memoryview, length: int | None = None) -> int:
        hashed = blake3(data, key=self._secret).digest(_HASH_SIZE)
        return int.from_bytes(hashed, "little") << LENGTH_BITS | (len(data) if length is None else length)

    def cut(self, data: memoryview, file_sizes: Iterable[int]) -> list[int]:
        """The keys of the chunks of `data`, which is files or parts of files of these sizes, end to end."""
        from pyfastcdc import FastCDC

        cut, key, start, end = FastCDC(1 << self.size_bits).cut_buf, self.key, 0, 0
        keys: list[int] = []
        for size in file_sizes:
            end += size
            if size >= _CUT_ALONE:
                for stretch in data[start : end - size], data[end - size : end]:
                    keys += [key(chunk.data) for chunk in cut(stretch)] if stretch else ()
                start = end
        return keys + [key(chunk.data) for chunk in cut(data[start:])] if start < end else keys

    def groups(self, keys: Iterable[int]) -> Iterator[tuple[int, list[int]]]:
        """Yield the key of each group, with those of its chunks."""
        members: list[int] = []
        length, most = 0, (1 << LENGTH_BITS) - 1 - self.longest
        for key in keys:
            members.append(key)
            length += length_of(key)
            may_end = not (key >> LENGTH_BITS) % _GROUP_ODDS and len(members) >= _SMALLEST_GROUP
            if may_end or len(members) == _LARGEST_GROUP or length > most:
                yield self.key(pack_keys(members), length), members
                members, length = [], 0
        if members:
            yield self.key(pack_keys(members), length), members
