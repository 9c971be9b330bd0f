"""docs/specs/generator.md, implemented from that page alone, against its vectors and against the package."""

import hashlib
import re
from functools import reduce
from math import isqrt
from operator import xor
from pathlib import Path

import pytest

from p2pfountain.codes import OnlineCode

PAGE = (Path(__file__).parents[2] / "docs/specs/generator.md").read_text(encoding="utf-8")
VECTORS = re.findall(r"^\| (\w+) \| (\d+) \| (0x\w+) \| (\d+) \| ([\d ]+) \| (\w+) \| (\w+) \|$", PAGE, re.M)
GAMMA = 0x9E3779B97F4A7C15


def mix(x):
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x %= 2**64
        x = (x ^ (x >> shift)) * factor % 2**64
    return x ^ (x >> 31)


class Generator:
    def __init__(self, state):
        self.state = state

    def below(self, bound):
        self.state += GAMMA
        return (mix(self.state) >> 32) * bound >> 32


class Reference:
    def __init__(self, kind, n):
        if kind == "paper" or n > 65536:
            a, k, redraws, top, one = max(3, (15 * n + 999) // 1000), 3, 0, 2114, 40512867
        elif n == 1:
            a, k, redraws, top, one = 0, 0, 0, 1, 2**32
        else:
            k = 15 if n < 128 else 5 if n < 2048 else 3
            a, redraws, top, one = max(40 + isqrt(7 * n), n // 50), 8, 64 if n <= 4096 else 256, 0
        self.thresholds = [one + (2**32 - one) * (d - 1) * top // (d * (top - 1)) for d in range(1, top)]
        self.message = hashlib.shake_128(b"p2pfountain").digest(4 * n - 1)
        padded = self.message + b"\0"
        self.blocks = [int.from_bytes(padded[4 * i : 4 * i + 4]) for i in range(n)] + [0] * a

        generator, earlier = Generator(n), set()
        for block in range(n):
            for _ in range(redraws + 1):
                chosen = frozenset()
                while len(chosen) < k:
                    chosen |= {generator.below(a)}
                if chosen not in earlier:
                    break
            earlier.add(chosen)
            for j in chosen:
                self.blocks[n + j] ^= self.blocks[block]
        self.composite = b"".join(block.to_bytes(4) for block in self.blocks)

    def neighbours(self, stream, position):
        generator = Generator(mix(mix(stream + GAMMA) + position))
        value = generator.below(2**32)
        degree = 1 + sum(threshold <= value for threshold in self.thresholds)
        return [generator.below(len(self.blocks)) for _ in range(degree)]

    def check_block(self, stream, position):
        return reduce(xor, (self.blocks[i] for i in self.neighbours(stream, position))).to_bytes(4)


def encode(kind, message):
    code = (OnlineCode.paper if kind == "paper" else OnlineCode)(len(message), 4)
    composite = bytearray(message.ljust(code.composite_size, b"\xff"))
    return code.encoder_in(composite), composite


def test_every_vector_on_the_page_is_read():
    assert len(VECTORS) == PAGE.count("| 0x") > 0


@pytest.mark.parametrize(("kind", "n", "stream", "position", "neighbours", "block", "digest"), VECTORS)
def test_vector(kind, n, stream, position, neighbours, block, digest):
    reference, name = Reference(kind, int(n)), (int(stream, 16), int(position))
    assert reference.neighbours(*name) == [int(word) for word in neighbours.split()]
    assert reference.check_block(*name).hex() == block
    assert hashlib.sha256(reference.composite).hexdigest()[:16] == digest

    encoder, composite = encode(kind, reference.message)
    assert composite == reference.composite
    assert encoder.blocks(*name, 1).tobytes().hex() == block


@pytest.mark.parametrize("kind", ["default", "paper"])
@pytest.mark.parametrize("n", [127, 128, 2047, 2048, 4096, 4097])
def test_the_page_agrees_where_the_parameters_change(kind, n):
    reference = Reference(kind, n)
    encoder, _ = encode(kind, reference.message)
    assert encoder.blocks(n, 0, 300).tobytes() == b"".join(reference.check_block(n, i) for i in range(300))
