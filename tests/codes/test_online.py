"""The online code through its Python API."""

import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from p2pfountain.codes import OnlineCode
from p2pfountain.errors import InputError
from p2pfountain.kernels import load

both_codes = pytest.mark.parametrize("make", [OnlineCode, OnlineCode.paper])


def message_of(size):
    return random.Random(size).randbytes(size)


@both_codes
@pytest.mark.parametrize(
    ("size", "block_size"),
    [
        (0, 1184),
        (1, 1184),
        (1184, 1184),
        (1185, 1184),
        (77, 1),
        (9999, 7),
        (50_000, 5000),
        (4096 * 1184, 1184),
    ],
)
def test_round_trip_from_scattered_runs_of_several_streams(make, size, block_size):
    message, code, rng = message_of(size), make(size, block_size), random.Random(1)
    encoder, decoder = code.encoder(message), code.decoder()
    while decoder.missing:
        stream, start = rng.randrange(3), rng.randrange(2**31)
        done = decoder.add(stream, start, encoder.blocks(stream, start, rng.randint(1, 52)))
        assert done == (decoder.missing == 0)
    assert decoder.message() == message
    assert decoder.add(9, 0, encoder.blocks(9, 0, 2))
    assert decoder.message() == message


@pytest.mark.skipif(load("_coding") is None, reason="too many blocks for the numpy fallback")
@pytest.mark.parametrize("blocks", [20_000, 70_000])
def test_round_trip_of_very_many_blocks(blocks):
    message, code = message_of(blocks * 8), OnlineCode(blocks * 8, 8)
    decoder = code.decoder()
    assert decoder.add(1, 0, code.encoder(message).blocks(1, 0, blocks + blocks // 25))
    assert decoder.message() == message


@both_codes
def test_repeated_blocks_change_nothing(make):
    message, code = message_of(3000), make(3000, 10)
    blocks, decoder = code.encoder(message).blocks(5, 0, 600), code.decoder()
    for _ in range(3):
        assert not decoder.add(5, 0, blocks[:200])
        assert decoder.missing == 100
    assert decoder.add(5, 100, blocks[100:])
    assert decoder.message() == message


def test_blocks_may_be_bytes_or_a_strided_array():
    message, code = message_of(500), OnlineCode(500, 10)
    blocks, decoder = code.encoder(np.frombuffer(message, np.uint8)).blocks(1, 0, 80), code.decoder()
    assert not decoder.add(1, 0, blocks[:0])
    assert not decoder.add(1, 0, blocks[:30].tobytes())
    assert decoder.add(1, 30, np.asfortranarray(blocks[30:]))
    assert decoder.message() == message


def test_write_touches_only_its_blocks():
    encoder = OnlineCode(5000, 100).encoder(message_of(5000))
    batch = bytearray(b"." * (2 * 130 + 120))
    encoder.write(3, 10, 3, memoryview(batch)[20:], 130)
    assert batch == b"." * 20 + (b"." * 30).join(row.tobytes() for row in encoder.blocks(3, 10, 3))


@both_codes
def test_a_solved_buffer_encodes_like_the_original(make):
    message, code = message_of(12_345), make(12_345, 50)
    composite = bytearray(message.ljust(code.composite_size, b"\xee"))
    encoder = code.encoder_in(composite)
    solver, out = code.solver(), bytearray(b"\xdd" * (code.composite_size + 5))
    assert solver.add(1, 0, 600)
    solver.solve(encoder.blocks(1, 0, 610).tobytes(), out)
    assert out == composite + b"\xdd" * 5
    assert np.array_equal(code.encoder_in(bytes(out), solved=True).blocks(2, 0, 50), encoder.blocks(2, 0, 50))


def solved(code):
    solver = code.solver()
    assert solver.add(0, 0, 100)
    return solver


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda code: OnlineCode(-1), "message size"),
        (lambda code: OnlineCode(1.5), "message size"),
        (lambda code: OnlineCode(2**60), "message size"),
        (lambda code: OnlineCode.paper(10, 0), "block size"),
        (lambda code: code.encoder(b"short"), "has 5 bytes"),
        (lambda code: code.encoder("text"), "contiguous bytes"),
        (lambda code: code.encoder_in(bytearray(100)), "needs"),
        (lambda code: code.encoder_in(bytes(code.composite_size)), "read-only"),
        (lambda code: code.encoder(bytes(100)).blocks(-1, 0, 1), "stream"),
        (lambda code: code.encoder(bytes(100)).blocks(0, 2**32 - 1, 2), "position"),
        (lambda code: code.encoder(bytes(100)).blocks(0, 0, -1), "count"),
        (lambda code: code.encoder(bytes(100)).write(0, 0, 2, bytearray(19), 10), "too few"),
        (lambda code: code.solver().add(2**64, 0, 1), "stream"),
        (lambda code: code.solver().solve(b"", bytearray(code.composite_size)), "not known yet"),
        (lambda code: solved(code).solve(bytes(90), bytearray(code.composite_size)), "rows has 90 bytes"),
        (lambda code: solved(code).solve(bytes(1000), bytearray(100)), "out has 100 bytes"),
        (lambda code: code.decoder().add(0, 0, bytes(15)), "whole blocks"),
        (lambda code: code.decoder().add(0, 0, np.zeros((2, 5), np.uint8)), "whole blocks"),
        (lambda code: code.decoder().add(0, 0, np.zeros((2, 10), np.int64)), "whole blocks"),
        (lambda code: code.decoder().add(0, 0, None), "NoneType"),
        (lambda code: code.decoder().message(), "at least 10 more"),
    ],
)
def test_bad_arguments_are_explained(call, words):
    with pytest.raises(InputError, match=words):
        call(OnlineCode(100, 10))


def examples():
    page = (Path(__file__).parents[2] / "docs/reference/codes-online.md").read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", page, re.S)


def test_the_examples_in_the_docs_run():
    simple, in_place = examples()
    exec(simple, {})
    exec(in_place, {})


@pytest.mark.skipif(load("_coding") is None, reason="the fallback needs numpy")
def test_working_in_place_does_not_import_numpy():
    script = examples()[1] + "import sys; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
