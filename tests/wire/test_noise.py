"""The handshake against an independent implementation of Noise."""

import pytest
from noise.connection import Keypair, NoiseConnection

from p2pfountain.kernels.packets import CHACHA, HEADER, Key
from p2pfountain.wire.handshake import noise

PSK, PROLOGUE = bytes(range(32)), b"prologue"
STATIC, EPHEMERAL, THEIRS = (noise.KeyPair.of(bytes([n]) * 32) for n in (1, 2, 3))


def reference(initiator):
    other = NoiseConnection.from_name(noise.PROTOCOL)
    other.set_as_initiator() if initiator else other.set_as_responder()
    other.set_psks(PSK)
    other.set_prologue(PROLOGUE)
    other.set_keypair_from_private_bytes(Keypair.STATIC, THEIRS.secret)
    other.start_handshake()
    return other


def check_transport(agreement, other):
    assert agreement.identity == THEIRS.public
    for number in range(2):
        packet = Key(CHACHA, agreement.send_key).seal(3, 9, number, b"out")
        header, sealed = packet[: HEADER.size], packet[HEADER.size :]
        assert other.noise_protocol.cipher_state_decrypt.decrypt_with_ad(header, sealed) == b"out"
        reply = header + other.noise_protocol.cipher_state_encrypt.encrypt_with_ad(header, b"back")
        assert Key(CHACHA, agreement.receive_key).open(memoryview(reply)) == b"back"


def test_we_initiate():
    ours, other = noise.Initiator(PROLOGUE, PSK, STATIC, EPHEMERAL, b"hello"), reference(initiator=False)
    assert other.read_message(ours.message) == b"hello"
    reply = bytes(other.write_message(b"welcome"))
    with pytest.raises(noise.HandshakeError):
        ours.finish(reply[:-1] + bytes([reply[-1] ^ 1]))
    agreement, payload = ours.finish(reply)
    assert payload == b"welcome"
    check_transport(agreement, other)


def test_we_respond():
    other = reference(initiator=True)
    ours = noise.Responder(PROLOGUE, PSK, bytes(other.write_message(b"hello")))
    assert ours.payload == b"hello"
    agreement, reply = ours.finish(STATIC, EPHEMERAL, b"welcome")
    assert other.read_message(reply) == b"welcome"
    check_transport(agreement, other)


def test_another_key_or_a_cut_message_is_refused():
    message = noise.Initiator(PROLOGUE, PSK, STATIC, EPHEMERAL, b"").message
    for psk, data in [(bytes(32), message), (PSK, message[:-1]), (PSK, b"")]:
        with pytest.raises(noise.HandshakeError):
            noise.Responder(PROLOGUE, psk, data)
