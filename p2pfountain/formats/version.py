"""A channel's signed version: a number, a time and a share's id. docs/specs/channels.md gives the format."""

import struct
from typing import NamedTuple

from blake3 import blake3
from nacl import bindings
from nacl.exceptions import CryptoError

VERSION_FORMAT = 1
# A publisher that has missed more versions than this in a row has only the clocks to go by.
MOST_ANCESTORS = 32
_FIELDS = struct.Struct("<BQq32s")  # format, number, milliseconds since 1970, share id
_TAG_SIZE, _SIGNATURE_SIZE = 8, 64
_CONTEXT = b"p2pfountain channel version\0"


class ForgedError(Exception):
    """The bytes are not a version that the channel's key has signed."""


class NewerFormatError(Exception):
    """The channel's key has signed the bytes, in a format that this program cannot read."""


class Version(NamedTuple):
    """A version whose signature is right. Of two, the one that compares greater is the newer."""

    number: int
    published: float  # in Unix time, by the publisher's clock
    encoded: bytes
    share_id: bytes
    ancestors: tuple[bytes, ...]  # the tags of versions that its publisher knew of, the latest first

    @property
    def tag(self) -> bytes:
        return blake3(self.encoded).digest(_TAG_SIZE)

    def names_same(self, other: "Version | None") -> bool:
        """Whether the two are alike to a follower, though two publishers may have signed them."""
        return other is not None and (self.number, self.share_id) == (other.number, other.share_id)

    @classmethod
    def decode(cls, encoded: bytes, channel_id: bytes) -> "Version":
        body, signature = encoded[:-_SIGNATURE_SIZE], encoded[-_SIGNATURE_SIZE:]
        try:
            bindings.crypto_sign_open(signature + _CONTEXT + body, channel_id)
        except CryptoError:
            raise ForgedError from None
        if body and body[0] > VERSION_FORMAT:
            raise NewerFormatError
        tags = body[_FIELDS.size :]
        if len(body) < _FIELDS.size or len(tags) % _TAG_SIZE or len(tags) > MOST_ANCESTORS * _TAG_SIZE:
            raise ForgedError
        _, number, milliseconds, share_id = _FIELDS.unpack_from(body)
        ancestors = tuple(tags[at : at + _TAG_SIZE] for at in range(0, len(tags), _TAG_SIZE))
        return cls(number, milliseconds / 1000, encoded, share_id, ancestors)


class Signer:
    """The Ed25519 key of one channel, made from its 32-byte secret."""

    def __init__(self, secret: bytes) -> None:
        self.channel_id, self._key = bindings.crypto_sign_seed_keypair(secret)

    def sign(self, share_id: bytes, published: float, *known: Version) -> Version:
        """Return the version that follows all of the `known` ones."""
        number = max((version.number for version in known), default=0) + 1
        tags = [version.tag for version in known] + [tag for version in known for tag in version.ancestors]
        body = _FIELDS.pack(VERSION_FORMAT, number, round(published * 1000), share_id)
        body += b"".join(list(dict.fromkeys(tags))[:MOST_ANCESTORS])
        signature = bindings.crypto_sign(_CONTEXT + body, self._key)[:_SIGNATURE_SIZE]
        return Version.decode(body + signature, self.channel_id)


def newest_of(*versions: Version | None) -> Version | None:
    return max(filter(None, versions), default=None)


def swarm_id(channel_id: bytes) -> bytes:
    """What stands for a channel wherever a share has its id: in the handshake, and in discovery."""
    return blake3(channel_id, derive_key_context="p2pfountain 1 channel swarm").digest()
