"""The packet engine and its fallback, each alone. tests/fuzz/engine.py compares them."""

from random import Random

import msgpack
import pytest
from kernels.engines import FAST, KINDS, NATIVE, End, blocks_in

from p2pfountain.kernels.engine.interface import RECEIVE_WINDOW, SENT, Settings
from p2pfountain.kernels.packets import (
    AEGIS,
    CHACHA,
    CONTROL,
    ENCODED,
    HELLO,
    PACKET_SIZE,
    packet_size,
    split,
)
from p2pfountain.kernels.sizes import BLOCK_SIZE

DATA = Random(1).randbytes(23 * BLOCK_SIZE)
each_engine = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
each_cipher = pytest.mark.parametrize("cipher", [AEGIS, CHACHA])


def sealed(end, blocks=1):
    end.engine.tune(9, FAST._replace(packet_blocks=blocks))
    end.queue(DATA)
    return bytearray(b"".join(end.batches(1.0)))


def data_in(end):
    return b"".join(block for _, block in blocks_in(end.events()))


def control(end, number, **fields):
    return end.key.seal(CONTROL, 9, number, msgpack.packb(fields))


@each_engine
@each_cipher
@pytest.mark.parametrize(("blocks", "sizes"), [(1, [1] * 23), (7, [7, 7, 7, 2])])
def test_blocks_cross_to_either_engine(kind, cipher, blocks, sizes):
    batch = sealed(End(kind, cipher), blocks)
    assert list(map(len, split(batch))) == list(map(packet_size, sizes))
    for receiver in (End(other, cipher) for other in KINDS):
        assert receiver.engine.receive(1.0, b"here", batch) == len(batch)
        names, got = zip(*blocks_in(receiver.events()), strict=True)
        assert (names, b"".join(got)) == (tuple((9, ENCODED, 7, 12345, at) for at in range(23)), DATA)


@each_engine
@each_cipher
@pytest.mark.parametrize("byte", [0, 2, 5, 9, 600, PACKET_SIZE - 20, PACKET_SIZE - 1])
def test_an_altered_packet_drops_out_alone(kind, cipher, byte):
    batch, receiver = sealed(End(kind, cipher)), End(kind, cipher)
    batch[3 * PACKET_SIZE + byte] ^= 1
    receiver.engine.receive(1.0, b"", batch)
    assert data_in(receiver) == DATA[: 3 * BLOCK_SIZE] + DATA[4 * BLOCK_SIZE :]


@each_engine
@each_cipher
def test_a_cut_packet_is_refused(kind, cipher):
    end = End(kind, cipher)
    for packet in (control(end, 0, e=True), sealed(End(kind, cipher))[:PACKET_SIZE]):
        for length in range(len(packet)):
            end.engine.receive(1.0, b"", packet[:length])
    assert end.events() == []


@each_engine
def test_a_short_last_block_is_padded_with_zeros(kind):
    sender, receiver = End(kind), End(kind)
    sealed(sender)
    sender.queue(DATA[: BLOCK_SIZE + 5])
    receiver.engine.receive(2.0, b"", b"".join(sender.batches(2.0)))
    assert data_in(receiver) == DATA[: BLOCK_SIZE + 5].ljust(2 * BLOCK_SIZE, b"\0")


@each_engine
def test_each_number_is_admitted_once_however_they_are_shuffled(kind):
    random, end, got = Random(1), End(kind), []
    for number in sorted([*range(12_000)] * 2, key=lambda one: one + random.randrange(RECEIVE_WINDOW)):
        end.engine.receive(1.0, b"", control(end, number, n=number))
        got += [msgpack.unpackb(event[4])["n"] for event in end.events()]
    assert sorted(got) == list(range(12_000))


@each_engine
def test_a_leap_forgets_the_past_without_admitting_it(kind):
    end = End(kind)
    for number in (5, 2**32 - 1, 9):
        end.engine.receive(1.0, b"", control(end, number, n=number))
    assert [msgpack.unpackb(event[4])["n"] for event in end.events()] == [5, 2**32 - 1]


@each_engine
def test_acknowledgements_repeat_each_other(kind):
    end = End(kind)
    for number in (0, 2, 5):
        end.engine.receive(1.0, b"", control(end, number, e=True))
        assert end.batches(1.0) == []
        (packet,) = end.batches(1.5)
    assert msgpack.unpackb(end.key.open(memoryview(packet))) == {"n": 0, "a": [0, bytes([0b100101]), 500_000]}


@each_engine
def test_an_acknowledgement_opens_the_window_before_python_has_read_it(kind):
    end = End(kind)
    end.engine.configure(Settings(lazy_gap=5.0))
    end.engine.tune(9, FAST._replace(window=8))
    end.events(1.0)
    end.queue(DATA)
    assert len(b"".join(end.batches(1.0))) == 8 * PACKET_SIZE
    end.engine.receive(1.1, b"", control(end, 0, n=0, a=[0, b"\x1f", 0]))
    assert len(b"".join(end.batches(1.1))) == 5 * PACKET_SIZE
    assert end.engine.deadlines()[0] == 6.0


@each_engine
def test_recalled_blocks_are_not_sent(kind):
    end = End(kind)
    end.engine.tune(9, FAST._replace(window=8))
    end.queue(DATA, tag=2)
    end.queue(DATA, tag=4)
    end.batches(1.0)
    assert [end.engine.recall(9, tag) for tag in (2, 2, 6)] == [15, 0, 0]
    end.engine.tune(9, FAST)
    end.batches(2.0)
    assert [event[4:6] for event in end.events(2.0) if event[0] == SENT] == [(2, 8), (4, 23)]


@each_engine
def test_what_finds_no_room_is_left_for_after_the_next_collect(kind):
    batch, got = sealed(End(kind)), b""
    receiver = End(kind, memory=memoryview(bytearray(1 << 15)))
    while batch:
        taken = receiver.engine.receive(1.0, b"", batch)
        assert 0 < taken < 23 * PACKET_SIZE
        batch, got = batch[taken:], got + data_in(receiver)
    assert got == DATA


@pytest.mark.skipif(not NATIVE, reason="the C kernels are not built")
def test_the_extension_checks_every_length():
    engine, data = End(NATIVE).engine, memoryview(DATA)
    for position, count, size in [(0, 24, BLOCK_SIZE), (8190, 3, 1), (-1, 1, 1), (0, 0, 1), (0, 1, 1185)]:
        with pytest.raises(ValueError, match=r"too short|no such name or size"):
            engine.send_blocks(9, 2, ENCODED, 0, 0, position, count, data, size, None)
    for body, blocks in [(b"", 1), (b"\x90", 1), (b"\x80" * PACKET_SIZE, 1), (b"\x80", 8)]:
        with pytest.raises(ValueError, match="fits a control packet"):
            engine.send_control(9, 0, body, 1, blocks)
    with pytest.raises(ValueError, match="too long"):
        engine.receive(0.0, bytes(49), b"")
    with pytest.raises(ValueError, match="no such session"):
        engine.close(10)


@each_engine
def test_a_flood_of_junk_wakes_python_before_it_can_crowd_out_a_hello(kind):
    end = End(kind)
    end.engine.configure(Settings(prompt_gap=5.0, lazy_gap=5.0))
    end.events(1.0)
    while end.engine.deadlines()[0] > 1.0:
        end.engine.receive(1.0, b"", bytes([CONTROL]) + bytes(7))
    for _ in range(1000):
        end.engine.receive(1.0, b"", bytes([HELLO]) + bytes(410))
    assert sum(event[4][0] == HELLO for event in end.events()) == 1000
