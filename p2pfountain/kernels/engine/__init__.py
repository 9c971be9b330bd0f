"""The packet engine: what cannot wait for the interpreter. `interface` says what it does."""

import functools
import mmap
from typing import Any

from p2pfountain import kernels
from p2pfountain.kernels.engine.interface import Cipher, Engine
from p2pfountain.kernels.packets import AEGIS, CHACHA, Key

# Each half takes what arrives while Python reads the other: a segment, or 5 ms at 10 Gbit/s.
_MEMORY = 12 << 20


@functools.cache
def _functions() -> dict[str, tuple[int, ...]]:
    """The addresses of libsodium's functions. `nacl._sodium` is private, so it may be gone one day."""
    try:
        from nacl._sodium import ffi, lib

        return {
            cipher: tuple(
                int(ffi.cast("uintptr_t", ffi.addressof(lib, f"crypto_aead_{cipher}_{way}")))
                for way in ("encrypt", "decrypt")
            )
            for cipher in (AEGIS, CHACHA)
        }
    except (ImportError, AttributeError):
        return {}


def cipher_of(key: Key) -> Cipher:
    encrypt, decrypt = _functions().get(key.cipher, (0, 0))
    return Cipher(key.cipher, encrypt, decrypt, key.nonce_size, key.tag_size)


def make_engine() -> tuple[Engine, memoryview]:
    """The extension if it was built, else the fallback, and the memory that its events point into."""
    # Mapped, so that only the pages that traffic reaches take up memory.
    memory = memoryview(mmap.mmap(-1, _MEMORY, access=mmap.ACCESS_COPY))
    native: Any = kernels.load("_engine")
    if native and _functions():
        return native.Engine(memory), memory
    from p2pfountain.kernels.engine.fallback import PlainEngine

    return PlainEngine(memory), memory
