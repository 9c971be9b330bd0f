"""The head: the few bytes that the id is a hash of. It holds the manifest, or the hashes of its pieces."""

from dataclasses import dataclass
from itertools import islice

from blake3 import blake3

from p2pfountain.formats.entries import bad_manifest
from p2pfountain.formats.manifest import DIGEST_SIZE, MAX_MANIFEST_SIZE, SEGMENT_SIZE, Segment, segments_of
from p2pfountain.formats.scalars import pack_scalars, unpack_scalars

HEAD_VERSION = 1
# What the handshake reply has room for.
MAX_HEAD_SIZE = 900
# The version, the manifest's size and the header of its bytes take up to seven.
MAX_INLINE_SIZE = MAX_HEAD_SIZE - 7
# Keeps an id apart from the hash of a segment that happens to hold a head.
_ID_CONTEXT = "p2pfountain 1 share id"


@dataclass(frozen=True)
class Head:
    """A decoded head. `inline` is the manifest if it fits, and otherwise `segments` lists its pieces."""

    encoded: bytes
    id: bytes
    inline: bytes | None
    segments: list[Segment]

    @classmethod
    def of(cls, encoded_manifest: bytes) -> "Head":
        size = len(encoded_manifest)
        body = encoded_manifest
        if size > MAX_INLINE_SIZE:
            body = b"".join(segment.digest for segment in segments_of(encoded_manifest))
        encoded = pack_scalars([HEAD_VERSION, size, body])
        return cls.decode(encoded, id_of(encoded))

    @classmethod
    def decode(cls, encoded: bytes, id: bytes) -> "Head":
        encoded = bytes(encoded)
        if len(encoded) > MAX_HEAD_SIZE or id_of(encoded) != id:
            raise bad_manifest("its head does not match the id")
        _, size, body = islice(unpack_scalars(encoded, HEAD_VERSION), 3)
        if type(size) is not int or size < 1 or type(body) is not bytes:
            raise bad_manifest("its head is malformed")
        if size > MAX_MANIFEST_SIZE:
            raise bad_manifest(f"it is larger than the limit of {MAX_MANIFEST_SIZE:,} bytes")
        lengths = [min(SEGMENT_SIZE, left) for left in range(size, 0, -SEGMENT_SIZE)]
        fits = size <= MAX_INLINE_SIZE
        body_size = size if fits else DIGEST_SIZE * len(lengths)
        if len(body) != body_size or pack_scalars([HEAD_VERSION, size, body]) != encoded:
            raise bad_manifest("its head is malformed")
        if fits:
            return cls(encoded, id, body, [])
        digests = [body[start : start + DIGEST_SIZE] for start in range(0, len(body), DIGEST_SIZE)]
        return cls(encoded, id, None, list(map(Segment, lengths, digests)))


def id_of(encoded: bytes) -> bytes:
    return blake3(encoded, derive_key_context=_ID_CONTEXT).digest()
