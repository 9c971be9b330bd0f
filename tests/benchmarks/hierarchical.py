"""The hierarchical codes beside their paper and a dense code: python tests/benchmarks/hierarchical.py

Ranks and counts come from names alone. Times are processor times on real payloads, each decoding checked.
"""

import argparse
import random
import statistics
import sys
import time

from p2pfountain.codes import HBCode, LinearHBCode, OnlineCode, PartialHBCode, SystematicHBCode
from p2pfountain.codes.hierarchical import bin_game


def enough(code):
    return int((1 + code.epsilon) * code.message_blocks)


def solved(code, stream, count):
    solver = code.solver()
    solver.add(stream, 0, count)
    return solver


def timed(code, count):
    """Seconds to encode `count` letters, and to decode them."""
    data = random.Random(0).randbytes(code.size)
    began = time.process_time()
    letters = code.encoder(data).blocks(1, 0, count)
    encoded = time.process_time()
    decoder = code.decoder()
    if not decoder.add(1, 0, letters) or decoder.message() != data:
        sys.exit("a decoding failed")
    return encoded - began, time.process_time() - encoded


def rank(trials):
    for epsilon in ("1/8", "1/16"):
        code = HBCode(4096, 1, epsilon)
        wins = sum(not solved(code, stream, enough(code)).missing for stream in range(trials))
        game = bin_game(4096, epsilon, 10_000)
        print(
            f"HB, b 4096, ε {epsilon}: {wins} of {trials} decode; "
            f"bin game won {game.wins} of 10000 at a cost of {game.cost / 4096**2:.3f} b²"
        )


def operations(_):
    for blocks in (1024, 4096, 16_384):
        dense = solved(HBCode(blocks, 1, 1), 0, blocks + 30).operations
        for epsilon in ("1/8", "1/16", "1/32"):
            code = HBCode(blocks, 1, epsilon)
            solver = solved(code, 0, enough(code))
            encoding = sum(code.letter(0, at).bits.bit_count() - 1 for at in range(enough(code)))
            unit = float(code.epsilon) * blocks**2
            print(
                f"b {blocks}, ε {epsilon}: encode {encoding / unit:.2f} εb², decode {solver.operations:,} = "
                f"{solver.operations / unit:.2f} εb² = {solver.operations / dense:.2f} of dense ({dense:,}), "
                f"{solver.missing} missing"
            )


def systematic(trials):
    for epsilon, stretch in (("1/8", "5/4"), ("1/8", "2"), ("1/16", "2")):
        code, wins = SystematicHBCode(4096, 1, epsilon, stretch), 0
        for trial in range(trials):
            solver = code.solver()
            for position in sorted(random.Random(trial).sample(range(code.length), enough(code))):
                solver.add(0, position, 1)
            wins += not solver.missing
        print(f"systematic, b 4096, ε {epsilon}, stretch {stretch}: {wins} of {trials} random subsets decode")


def repair(trials):
    code = SystematicHBCode(4096, 1)
    for loss in (0, 0.1, 0.3):
        reads = []
        for trial in range(trials):
            draws = random.Random(trial)
            lost = draws.randrange(4096)
            held = [(0, at) for at in range(code.length) if at != lost and draws.random() >= loss]
            reads.append(len(code.repair(lost, held).names))
        print(
            f"repair, b 4096, {loss:.0%} of the rest lost: median {statistics.median(reads):.0f} letters read"
        )


def partial(_):
    for epsilon, beta in (("1/4", "1/8"), ("1/4", "1/64"), ("1/8", "1/64")):
        code = PartialHBCode(50_000, 1, epsilon, beta)
        share = sum(map(len, solved(code, 0, enough(code)).recovered)) / 50_000
        print(f"HB', n 50000, ε {epsilon}, β {beta}: {share:.4f} of {len(code.bundles)} bundles")


def linear(trials):
    code = LinearHBCode(6000, 1)
    wins = sum(not solved(code, stream, enough(code)).missing for stream in range(trials))
    print(f"HB'', n 6000, ε 1/8: {wins} of {trials} decode")
    for blocks in (6000, 18_000, 60_000):
        code = LinearHBCode(blocks * 256, 256)
        encode, decode = (seconds / blocks * 1e6 for seconds in timed(code, enough(code)))
        print(f"HB'', n {blocks}, ε 1/8: encode {encode:.0f} µs a block, decode {decode:.0f} µs a block")


def speed(_):
    size = 4096 * 1184
    rivals = {"dense": HBCode(size, epsilon=1), "online": OnlineCode(size)}
    for name, code in {"HB 1/8": HBCode(size), "HB 1/16": HBCode(size, epsilon="1/16"), **rivals}.items():
        encode, decode = timed(code, 4126 if name in rivals else enough(code))
        print(f"{name}, 4096 blocks of 1184 bytes: encode {encode:.3f} s, decode {decode:.3f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rank, operations, systematic, repair, partial, linear, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.trials)
