"""The vectors in docs/specs/protocol.md are what the code makes."""

from pathlib import Path

import pytest
from blake3 import blake3
from kernels.engines import FAST, KINDS, End

from p2pfountain.kernels.packets import AEGIS, CHACHA, HELLO
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.wire.fields import pack
from p2pfountain.wire.handshake import noise
from p2pfountain.wire.handshake.hello import HELLO_HEADER, ShareKeys


@pytest.mark.parametrize("kind", KINDS)
def test_the_documented_vectors(kind):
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
        end = End(kind, cipher, secret=agreement.send_key)
        made[f"{name} control packet"] = end.engine.seal(9, pack({"e": True}))
        end.engine.tune(9, FAST._replace(packet_blocks=2))
        for blocks, what in [(1, "data"), (2, "large")]:
            end.queue(bytes(blocks * BLOCK_SIZE), name=(2, 3, 4))
            made[f"{name} {what} packet's BLAKE3"] = blake3(*end.batches(blocks)).digest()
    assert made == documented
