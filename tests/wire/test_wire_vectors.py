"""The vectors in docs/specs/protocol.md are what the code makes."""

from pathlib import Path

from blake3 import blake3

from p2pfountain.kernels.packets import AEGIS, CHACHA, ENCODED, PACKET_SIZE, Key
from p2pfountain.wire.fields import pack
from p2pfountain.wire.handshake import noise
from p2pfountain.wire.handshake.hello import HELLO, HELLO_HEADER, ShareKeys
from p2pfountain.wire.session import CONTROL


def test_the_documented_vectors():
    page = (Path(__file__).parents[2] / "docs/specs/protocol.md").read_text(encoding="utf-8")
    lines = page.split("```text\n")[1].split("\n```")[0].splitlines()
    documented = {name: bytes.fromhex(value) for name, value in (line.split(": ") for line in lines)}

    keys = ShareKeys.of(bytes(range(32)))
    pairs = [noise.KeyPair.of(bytes([n]) * 32) for n in (1, 2, 3, 4)]
    header = HELLO_HEADER.pack(7 << 8 | HELLO, keys.selector)
    caller = noise.Initiator(header, keys.psk, *pairs[:2], b"")
    _, second = noise.Responder(header, keys.psk, caller.message).finish(*pairs[2:], b"")
    agreement, _ = caller.finish(second)
    made = {
        "selector": keys.selector,
        "pre-shared key": keys.psk,
        "hello": header + caller.message,
        "second message": second,
        "caller's key": agreement.send_key,
        "other key": agreement.receive_key,
    }
    for name, cipher in [("ChaCha20", CHACHA), ("AEGIS", AEGIS)]:
        key, batch = Key(cipher, agreement.send_key), memoryview(bytearray(PACKET_SIZE))
        key.seal_run(batch, 9, (0, 1, ENCODED, 1, 2, 3, 4))
        made[f"{name} control packet"] = key.seal(CONTROL, 9, 0, pack({"e": True}))
        made[f"{name} data packet's BLAKE3"] = blake3(batch).digest()
    assert made == documented
