"""The layout of a session's packets, and their authenticated encryption one at a time.

A batch is data packets side by side in one buffer. Each says by its first byte how many blocks it has.
"""

import struct
from collections.abc import Iterator

from nacl import bindings
from nacl.exceptions import CryptoError

from p2pfountain.kernels.sizes import BLOCK_SIZE

HEADER = struct.Struct("<II")  # the kind in the low byte under the receiver's session index; packet number
SEGMENT_BITS, STREAM_BITS, POSITION_BITS = 22, 29, 13  # of a block's name, from the top down
NAME_SIZE = 8
TRAILER_SIZE = 32  # AEGIS's tag, or zeros and then Poly1305's shorter one
PACKET_SIZE = HEADER.size + NAME_SIZE + BLOCK_SIZE + TRAILER_SIZE
MOST_BLOCKS = 7  # in one packet, which then fits a jumbo frame of 9,000 bytes
# The kinds. Above them in the first byte is the number of blocks, less one.
HELLO, WELCOME, CONTROL, ENCODED, FORWARDED = range(1, 6)

CHACHA, AEGIS = "chacha20poly1305_ietf", "aegis128l"
_SIZES = {CHACHA: (32, 12, 16), AEGIS: (16, 16, 32)}  # key, nonce, tag


def packet_size(blocks: int) -> int:
    return PACKET_SIZE + (blocks - 1) * BLOCK_SIZE


def blocks_within(size: int) -> int:
    """The most blocks in a packet of up to `size` bytes, and at least one."""
    return min(1 + max(size - PACKET_SIZE, 0) // BLOCK_SIZE, MOST_BLOCKS)


def first_size(batch: bytes | memoryview) -> int:
    """The size of the packets in a batch. Only the last may be shorter."""
    return min(len(batch), packet_size((batch[0] >> 4) + 1))


def split(batch: bytes | memoryview) -> Iterator[bytes | memoryview]:
    each = first_size(batch)
    return (batch[at : at + each] for at in range(0, len(batch), each))


def has_aes() -> bool:
    """Whether this processor has the AES instructions that make AEGIS fast."""
    try:
        bindings.crypto_aead_aes256gcm_encrypt(b"", None, bytes(12), bytes(32))
    except CryptoError:
        return False
    return True


class Key:
    """One direction's key, on PyNaCl's public calls."""

    def __init__(self, cipher: str, secret: bytes) -> None:
        key_size, self.nonce_size, self.tag_size = _SIZES[cipher]
        self.cipher, self.secret = cipher, secret[:key_size]
        self._encrypt = getattr(bindings, f"crypto_aead_{cipher}_encrypt")
        self._decrypt = getattr(bindings, f"crypto_aead_{cipher}_decrypt")

    def _nonce(self, header: bytes) -> bytes:
        return bytes(self.nonce_size - 8) + header[4:] + bytes(4)

    def seal(self, kind: int, session: int, number: int, body: bytes) -> bytes:
        header = HEADER.pack(session << 8 | kind, number)
        packet: bytes = header + self._encrypt(body, header, self._nonce(header), self.secret)
        return packet

    def open(self, packet: memoryview) -> bytes | None:
        """The body, or None if the packet is not authentic."""
        if len(packet) < HEADER.size + self.tag_size:
            return None
        header = bytes(packet[: HEADER.size])
        try:
            body: bytes = self._decrypt(
                bytes(packet[HEADER.size :]), header, self._nonce(header), self.secret
            )
        except CryptoError:
            return None
        return body
