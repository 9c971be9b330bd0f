"""Priority codes on real payloads."""

import math
import random
from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest

from p2pfountain.codes import PriorityCode
from p2pfountain.codes.priority import code as code_module
from p2pfountain.codes.priority import decoder as decoder_module
from p2pfountain.errors import InputError
from p2pfountain.kernels.field import INVERSES, PRODUCTS, NumpyField

KINDS = ["rlc", "slc", "plc"]
SIZES = [37, 300, 1, 500]
DATA = random.Random(1).randbytes(sum(SIZES))
PARTS = [DATA[end - size : end] for size, end in zip(SIZES, accumulate(SIZES), strict=True)]


def mix(x):
    x %= 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def as_documented(code, stream, position):
    gamma = 0x9E3779B97F4A7C15
    state, sums = mix(mix(stream + gamma) + position), list(accumulate(map(Fraction, code.distribution)))
    level = sum(2**32 * each // sums[-1] <= mix(state + gamma) >> 32 for each in sums[:-1])
    row = []
    for own, blocks in enumerate(code.level_blocks):
        for _ in range(blocks):
            word = mix(state + (len(row) + 2) * gamma)
            eligible = {"rlc": True, "slc": own == level, "plc": own <= level}[code.kind]
            present = eligible and word >> 32 < math.ceil(code.densities[own] * 2**32)
            row.append(1 + (word % 2**32 * 255 >> 32) if present else 0)
    return level, row


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("densities", [None, [0.9, 0.3, 0.5, 0.1]])
def test_the_generator_is_as_documented(kind, densities):
    code = PriorityCode(SIZES, 32, kind, [0.1, 0.4, 0.2, 0.3], densities)
    for stream, start in [(0, 0), (2**64 - 1, 2**32 - 20)]:
        levels, rows = code.block_levels(stream, start, 20), code.coefficients(stream, start, 20)
        for i in range(20):
            assert (levels[i], rows[i].tolist()) == as_documented(code, stream, start + i)


def test_the_documented_vectors():
    code = PriorityCode([3, 4], 2, "plc", [0.5, 0.5])
    rows, blocks = code.coefficients(7, 0, 3), code.encoder(b"fountai").blocks(7, 0, 3)
    assert [bytes(row).hex() for row in rows] == ["b477f590", "6d283137", "c3230000"]
    assert [bytes(block).hex() for block in blocks] == ["eedf", "c00e", "e6ea"]


def determined(matrix):
    """The columns that these rows determine, by the textbook's elimination."""
    matrix, rank = matrix.copy(), 0
    for column in range(matrix.shape[1]):
        if len(found := matrix[rank:, column].nonzero()[0]):
            matrix[[rank, rank + found[0]]] = matrix[[rank + found[0], rank]]
            row = PRODUCTS[INVERSES[matrix[rank, column]], matrix[rank]]
            matrix ^= PRODUCTS[matrix[:, column, None], row]
            matrix[rank], rank = row, rank + 1
    return {int(row.argmax()) for row in matrix if np.count_nonzero(row) == 1}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("densities", [None, [0.3, 0.2, 0.3, 0.2]])
def test_each_level_is_released_with_the_block_that_determines_it(kind, densities):
    code = PriorityCode(SIZES, 64, kind, [0.25] * 4, densities)
    encoder, columns = code.encoder(DATA), np.split(np.arange(15), [1, 6, 7])
    for stream in range(4):
        decoder, position = code.decoder(), 0
        while decoder.missing:
            done = decoder.add(stream, position, encoder.blocks(stream, position, 1))
            position += 1
            solved = determined(code.coefficients(stream, 0, position))
            assert decoder.known == [level for level in range(4) if set(columns[level]) <= solved]
            assert all(decoder.level(level) == PARTS[level] for level in decoder.known)
            assert done == (decoder.levels == 4)
        assert decoder.message() == DATA


@pytest.mark.parametrize("fallback", [False, True])
def test_blocks_of_any_stream_in_any_form_and_repeated(fallback, monkeypatch):
    for module in (code_module, decoder_module) if fallback else ():
        monkeypatch.setattr(module, "field", NumpyField)
    code = PriorityCode(SIZES, 16)
    encoder, decoder = code.encoder(DATA), code.decoder()
    for _ in range(2):
        assert not decoder.add(5, 100, encoder.blocks(5, 100, 9).tobytes())
        assert decoder.missing == code.message_blocks - 9
    assert not decoder.add(1, 0, encoder.blocks(1, 0, 0))
    for _ in range(2):
        assert decoder.add(6, 0, np.asfortranarray(encoder.blocks(6, 0, 200)))
    assert decoder.message() == DATA


def test_a_run_longer_than_one_batch_of_coefficients():
    code, data = PriorityCode([200, 500], 1), DATA[:700]
    decoder = code.decoder()
    assert decoder.add(1, 5, code.encoder(data).blocks(1, 5, 900))
    assert decoder.message() == data


def test_plc_never_decodes_less_than_slc_on_corresponding_blocks():
    codes, ahead = [PriorityCode([3, 1, 6, 4, 2], 1, kind) for kind in ("slc", "plc")], 0
    for stream in range(40):
        blocks = [code.encoder(DATA[:16]).blocks(stream, 0, 40) for code in codes]
        slc, plc = (code.decoder() for code in codes)
        for position in range(40):
            slc.add(stream, position, blocks[0][position])
            plc.add(stream, position, blocks[1][position])
            assert plc.levels >= slc.levels
            ahead += plc.levels > slc.levels
    assert ahead > 100


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda code: PriorityCode([]), "0 blocks"),
        (lambda code: PriorityCode(5), "must be a list"),
        (lambda code: PriorityCode([5, 0]), "size is 0"),
        (lambda code: PriorityCode([5000], 1), "1 to 4,096"),
        (lambda code: PriorityCode([5], 1, "xlc"), "choose rlc"),
        (lambda code: PriorityCode([5, 5], 1, "plc", [1]), "one for each"),
        (lambda code: PriorityCode([5, 5], 1, "plc", [0.5, 0.6]), "adds up to 1.1"),
        (lambda code: PriorityCode([5, 5], 1, "plc", [math.nan, 1]), "not a fraction"),
        (lambda code: PriorityCode([5, 5], 1, "plc", [1, 0]), "level 2"),
        (lambda code: PriorityCode([5, 5], 1, "slc", [0, 1]), "level 1"),
        (lambda code: PriorityCode([5, 5], densities=[0, 1]), "density 0"),
        (lambda code: code.encoder(b"short"), "5 bytes"),
        (lambda code: code.encoder("text"), "contiguous bytes"),
        (lambda code: code.encoder(DATA).blocks(-1, 0, 1), "stream"),
        (lambda code: code.encoder(DATA).blocks(0, 2**32 - 1, 2), "count"),
        (lambda code: code.decoder().add(0, 0, b"abc"), "whole blocks"),
        (lambda code: code.decoder().add(0, 0, None), "must be bytes"),
        (lambda code: code.decoder().level(1), "not known yet"),
        (lambda code: code.decoder().level(4), "from 0 to 3"),
        (lambda code: code.decoder().message(), "not known yet"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(PriorityCode(SIZES, 16))
