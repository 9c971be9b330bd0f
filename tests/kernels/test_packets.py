from random import Random

import pytest

from p2pfountain.kernels import packets
from p2pfountain.kernels.packets import AEGIS, BLOCK_OFFSET, CHACHA, NAME_SIZE, PACKET_SIZE
from p2pfountain.kernels.sizes import BLOCK_SIZE

pytestmark = pytest.mark.skipif(packets.Key is packets.PlainKey, reason="the C kernels are not built")
SECRET = bytes(range(32))
RUNS = [
    (0, 20, 4, 100, 7, 12345, 0),
    (20, 2, 5, 120, 2**22 - 1, 2**29 - 1, 8190),
    (22, 1, 4, 2**32 - 1, 0, 0, 0),
]


def sealed(key):
    batch = memoryview(bytearray(Random(1).randbytes(23 * PACKET_SIZE)))
    blocks = [bytes(batch[row * PACKET_SIZE + BLOCK_OFFSET :][:BLOCK_SIZE]) for row in range(23)]
    for run in RUNS:
        key.seal_run(batch, 0xABCDEF, run)
    return batch, blocks


def opened(key, batch):
    out = memoryview(bytearray(len(batch)))
    runs = key.open_batch(batch, out)
    return runs, bytes(out[NAME_SIZE:][: sum(run[1] for run in runs) * BLOCK_SIZE])


@pytest.mark.parametrize("cipher", [AEGIS, CHACHA])
def test_the_kernel_and_its_twin_agree(cipher):
    plain, compiled = packets.PlainKey(cipher, SECRET), packets.CompiledKey(cipher, SECRET)
    batch, blocks = sealed(compiled)
    assert batch == sealed(plain)[0]
    assert opened(plain, batch) == opened(compiled, batch) == (RUNS, b"".join(blocks))


@pytest.mark.parametrize("cipher", [AEGIS, CHACHA])
@pytest.mark.parametrize("kind", [packets.PlainKey, packets.CompiledKey])
@pytest.mark.parametrize("byte", [0, 2, 5, 9, 600, PACKET_SIZE - 20, PACKET_SIZE - 1])
def test_an_altered_packet_drops_out_alone(cipher, kind, byte):
    key = kind(cipher, SECRET)
    batch, blocks = sealed(key)
    batch[3 * PACKET_SIZE + byte] ^= 1
    runs, data = opened(key, batch)
    assert runs[:2] == [(0, 3, 4, 100, 7, 12345, 0), (3, 16, 4, 104, 7, 12345, 4)]
    assert data == b"".join(blocks[:3] + blocks[4:])


@pytest.mark.parametrize("cipher", [AEGIS, CHACHA])
@pytest.mark.parametrize("size", [0, 1, 1100])
def test_single_packets_agree_and_are_refused_when_cut(cipher, size):
    plain, compiled = packets.PlainKey(cipher, SECRET), packets.CompiledKey(cipher, SECRET)
    body = Random(size).randbytes(size)
    packet = memoryview(compiled.seal(3, 0xABCDEF, 2**32 - 1, body))
    assert packet == plain.seal(3, 0xABCDEF, 2**32 - 1, body)
    assert compiled.open(packet) == plain.open(packet) == body
    assert {compiled.open(packet[:length]) for length in range(len(packet))} == {None}


def test_the_kernel_checks_every_length():
    key, batch = packets.CompiledKey(AEGIS, SECRET), memoryview(bytearray(2 * PACKET_SIZE))
    for row, count in [(0, 3), (2, 1), (-1, 1), (1, -1), (2**62, 2**62)]:
        with pytest.raises(ValueError, match="does not fit"):
            key.seal_run(batch, 1, (row, count, 4, 0, 0, 0, 0))
    for given, out in [(batch[:-1], batch), (batch, batch[:-1])]:
        with pytest.raises(ValueError, match="whole batch"):
            key.open_batch(given, out)
