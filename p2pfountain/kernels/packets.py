"""Authenticated encryption of packets, one at a time or a batch at a time.

A batch is data packets side by side in one buffer. A run is a stretch of a batch whose packet
numbers and positions both count up by one. `PlainKey` is the fallback for the loops in `_packets.c`.
"""

import struct
from collections.abc import Callable
from typing import Any

from nacl import bindings
from nacl.exceptions import CryptoError

from p2pfountain import kernels
from p2pfountain.kernels.sizes import BLOCK_SIZE

HEADER = struct.Struct("<II")  # the kind in the low byte under the receiver's session index; packet number
SEGMENT_BITS, STREAM_BITS, POSITION_BITS = 22, 29, 13  # of a block's name, from the top down
NAME_SIZE = 8
TRAILER_SIZE = 32  # AEGIS's tag, or zeros and then Poly1305's shorter one
BLOCK_OFFSET = HEADER.size + NAME_SIZE
PACKET_SIZE = BLOCK_OFFSET + BLOCK_SIZE + TRAILER_SIZE
ENCODED, FORWARDED = 4, 5

CHACHA, AEGIS = "chacha20poly1305_ietf", "aegis128l"
_SIZES = {CHACHA: (32, 12, 16), AEGIS: (16, 16, 32)}  # key, nonce, tag

# First row, count, kind, first packet number, segment, stream, first position.
Run = tuple[int, int, int, int, int, int, int]


def has_aes() -> bool:
    """Whether this processor has the AES instructions that make AEGIS fast."""
    try:
        bindings.crypto_aead_aes256gcm_encrypt(b"", None, bytes(12), bytes(32))
    except CryptoError:
        return False
    return True


class PlainKey:
    """One direction's key, on PyNaCl's public calls."""

    def __init__(self, cipher: str, secret: bytes) -> None:
        key_size, self._nonce_size, self._tag_size = _SIZES[cipher]
        self._secret = secret[:key_size]
        self._encrypt = getattr(bindings, f"crypto_aead_{cipher}_encrypt")
        self._decrypt = getattr(bindings, f"crypto_aead_{cipher}_decrypt")

    def _nonce(self, header: bytes) -> bytes:
        return bytes(self._nonce_size - 8) + header[4:] + bytes(4)

    def seal(self, kind: int, session: int, number: int, body: bytes) -> bytes:
        header = HEADER.pack(session << 8 | kind, number)
        packet: bytes = header + self._encrypt(body, header, self._nonce(header), self._secret)
        return packet

    def open(self, packet: memoryview) -> bytes | None:
        """The body, or None if the packet is not authentic."""
        if len(packet) < HEADER.size + self._tag_size:
            return None
        header = bytes(packet[: HEADER.size])
        try:
            body: bytes = self._decrypt(
                bytes(packet[HEADER.size :]), header, self._nonce(header), self._secret
            )
        except CryptoError:
            return None
        return body

    def seal_run(self, batch: memoryview, session: int, run: Run) -> None:
        """Turn rows of `batch` that hold a block at BLOCK_OFFSET into packets, in place."""
        row, count, kind, number, segment, stream, position = run
        for i in range(count):
            packet = batch[(row + i) * PACKET_SIZE : (row + i + 1) * PACKET_SIZE]
            name = ((segment << STREAM_BITS | stream) << POSITION_BITS) + position + i
            body = name.to_bytes(NAME_SIZE, "little") + packet[BLOCK_OFFSET:-TRAILER_SIZE]
            body += bytes(TRAILER_SIZE - self._tag_size)
            packet[:] = self.seal(kind, session, number + i, body)

    def open_batch(self, batch: memoryview, out: memoryview) -> list[Run]:
        """Put the blocks of the authentic data packets side by side in `out`, from NAME_SIZE on.

        `out` is as long as `batch`.
        """
        runs: list[Run] = []
        rows = 0
        for at in range(0, len(batch), PACKET_SIZE):
            kind, number = batch[at], HEADER.unpack_from(batch, at)[1]
            body = self.open(batch[at : at + PACKET_SIZE]) if kind in (ENCODED, FORWARDED) else None
            if body is None:
                continue
            name, position = divmod(int.from_bytes(body[:NAME_SIZE], "little"), 1 << POSITION_BITS)
            segment, stream = divmod(name, 1 << STREAM_BITS)
            out[NAME_SIZE + rows * BLOCK_SIZE :][:BLOCK_SIZE] = body[NAME_SIZE : NAME_SIZE + BLOCK_SIZE]
            count = runs[-1][1] if runs else 0
            longer = (kind, number - count, segment, stream, position - count)
            if runs and runs[-1][2:] == longer:
                runs[-1] = (rows - count, count + 1, *longer)
            else:
                runs.append((rows, 1, kind, number, segment, stream, position))
            rows += 1
        return runs


class CompiledKey(PlainKey):
    """The same, with the loops in C."""

    def __init__(self, cipher: str, secret: bytes) -> None:
        super().__init__(cipher, secret)
        self._key = _native.new_key(*_FUNCTIONS[cipher], self._nonce_size, self._tag_size, self._secret)

    def seal(self, kind: int, session: int, number: int, body: bytes) -> bytes:
        packet: bytes = _native.seal_one(self._key, kind, session, number, body)
        return packet

    def open(self, packet: memoryview) -> bytes | None:
        body: bytes | None = _native.open_one(self._key, packet)
        return body

    def seal_run(self, batch: memoryview, session: int, run: Run) -> None:
        _native.seal(self._key, batch, run[0], run[1], run[2], session, *run[3:])

    def open_batch(self, batch: memoryview, out: memoryview) -> list[Run]:
        runs: list[Run] = _native.open_batch(self._key, batch, out)
        return runs


def plain_spread(blocks: memoryview, size: int, out: memoryview, stride: int, /) -> None:
    """Copy blocks of `size` bytes that lie side by side to places `stride` bytes apart."""
    for row in range(len(blocks) // size):
        out[row * stride : row * stride + size] = blocks[row * size : (row + 1) * size]


def _find_functions() -> dict[str, tuple[int, ...]]:
    """The addresses of libsodium's functions. `nacl._sodium` is private, so it may be gone one day."""
    try:
        from nacl._sodium import ffi, lib

        return {
            cipher: tuple(
                int(ffi.cast("uintptr_t", ffi.addressof(lib, f"crypto_aead_{cipher}_{way}")))
                for way in ("encrypt", "decrypt")
            )
            for cipher in _SIZES
        }
    except (ImportError, AttributeError):
        return {}


_native: Any = kernels.load("_packets")
_FUNCTIONS = _find_functions()
Key: type[PlainKey] = CompiledKey if _native and _FUNCTIONS else PlainKey
spread: Callable[[memoryview, int, memoryview, int], None] = _native.spread if _native else plain_spread
