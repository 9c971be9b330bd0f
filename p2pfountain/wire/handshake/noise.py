"""The handshake Noise_IXpsk0_25519_ChaChaPoly_SHA256, on PyNaCl's primitives.

    -> psk, e, s
    <- e, ee, se, s, es

One round trip gives both ends fresh keys and each other's identity. The first message is already
under the pre-shared key, so a stranger's is refused before any Diffie-Hellman work is done.
"""

import copy
import hashlib
import hmac
from typing import NamedTuple

from nacl import bindings
from nacl.exceptions import CryptoError

PROTOCOL = b"Noise_IXpsk0_25519_ChaChaPoly_SHA256"
_KEY = 32
_SEALED_KEY = _KEY + 16
OVERHEAD = _KEY + _SEALED_KEY + 16  # what either message adds to its payload


class HandshakeError(Exception):
    """The message is cut, altered, or made without the pre-shared key."""


class KeyPair(NamedTuple):
    secret: bytes
    public: bytes

    @classmethod
    def of(cls, secret: bytes) -> "KeyPair":
        return cls(secret, bindings.crypto_scalarmult_base(secret))


class Agreement(NamedTuple):
    """What a finished handshake leaves."""

    send_key: bytes
    receive_key: bytes
    identity: bytes


class _State:
    """The specification's SymmetricState. A key is always set, as the pattern starts with `psk`."""

    def __init__(self, prologue: bytes, psk: bytes) -> None:
        self.chain = self.hash = hashlib.sha256(PROTOCOL).digest()
        self.mix_hash(prologue)
        self.chain, extra, self.key = self.derive(psk, 3)
        self.mix_hash(extra)
        self.nonce = 0

    def derive(self, material: bytes, count: int) -> list[bytes]:
        key, outputs = hmac.digest(self.chain, material, "sha256"), [b""]
        for i in range(1, count + 1):
            outputs.append(hmac.digest(key, outputs[-1] + bytes([i]), "sha256"))
        return outputs[1:]

    def mix_hash(self, data: bytes) -> None:
        self.hash = hashlib.sha256(self.hash + data).digest()

    def mix_key(self, material: bytes) -> None:
        self.chain, self.key = self.derive(material, 2)
        self.nonce = 0

    def mix_ephemeral(self, public: bytes) -> bytes:
        self.mix_hash(public)
        self.mix_key(public)
        return public

    def mix_dh(self, ours: KeyPair, theirs: bytes) -> None:
        try:
            self.mix_key(bindings.crypto_scalarmult(ours.secret, theirs))
        except CryptoError as error:
            raise HandshakeError from error

    def _next_nonce(self) -> bytes:
        self.nonce += 1
        return bytes(4) + (self.nonce - 1).to_bytes(8, "little")

    def encrypt(self, plain: bytes) -> bytes:
        encrypt = bindings.crypto_aead_chacha20poly1305_ietf_encrypt
        sealed = encrypt(plain, self.hash, self._next_nonce(), self.key)
        self.mix_hash(sealed)
        return sealed

    def decrypt(self, sealed: bytes) -> bytes:
        decrypt = bindings.crypto_aead_chacha20poly1305_ietf_decrypt
        try:
            plain = decrypt(sealed, self.hash, self._next_nonce(), self.key)
        except CryptoError as error:
            raise HandshakeError from error
        self.mix_hash(sealed)
        return plain


def _split(message: bytes) -> tuple[bytes, bytes, bytes]:
    if len(message) < OVERHEAD:
        raise HandshakeError
    return message[:_KEY], message[_KEY : _KEY + _SEALED_KEY], message[_KEY + _SEALED_KEY :]


class Initiator:
    """Writes the first message, `message`, and reads the second."""

    def __init__(
        self, prologue: bytes, psk: bytes, static: KeyPair, ephemeral: KeyPair, payload: bytes
    ) -> None:
        self._static, self._ephemeral = static, ephemeral
        self._state = state = _State(prologue, psk)
        self.message = state.mix_ephemeral(ephemeral.public) + state.encrypt(static.public)
        self.message += state.encrypt(payload)

    def finish(self, message: bytes) -> tuple[Agreement, bytes]:
        """The keys and the responder's payload. A false message leaves this able to take the true one."""
        state = copy.copy(self._state)
        ephemeral, sealed_identity, sealed_payload = _split(message)
        state.mix_ephemeral(ephemeral)
        state.mix_dh(self._ephemeral, ephemeral)
        state.mix_dh(self._static, ephemeral)
        identity = state.decrypt(sealed_identity)
        state.mix_dh(self._ephemeral, identity)
        payload = state.decrypt(sealed_payload)
        send_key, receive_key = state.derive(b"", 2)
        return Agreement(send_key, receive_key, identity), payload


class Responder:
    """Reads the first message, giving `identity` and `payload`, and writes the second."""

    def __init__(self, prologue: bytes, psk: bytes, message: bytes) -> None:
        self._state = state = _State(prologue, psk)
        self._ephemeral, sealed_identity, sealed_payload = _split(message)
        state.mix_ephemeral(self._ephemeral)
        self.identity = state.decrypt(sealed_identity)
        self.payload = state.decrypt(sealed_payload)

    def finish(self, static: KeyPair, ephemeral: KeyPair, payload: bytes) -> tuple[Agreement, bytes]:
        """The keys and the second message."""
        state = self._state
        message = state.mix_ephemeral(ephemeral.public)
        state.mix_dh(ephemeral, self._ephemeral)
        state.mix_dh(ephemeral, self.identity)
        message += state.encrypt(static.public)
        state.mix_dh(static, self._ephemeral)
        message += state.encrypt(payload)
        receive_key, send_key = state.derive(b"", 2)
        return Agreement(send_key, receive_key, self.identity), message
