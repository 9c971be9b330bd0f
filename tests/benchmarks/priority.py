"""Times GF(256) coding beside the numpy fallback and `galois`: python tests/benchmarks/priority.py

The times are of the processor, and each result is compared with `galois`'s.
"""

import argparse
import time

import galois
import numpy as np

from p2pfountain.codes import PriorityCode
from p2pfountain.kernels.field import NumpyField, field

GF = galois.GF(2**8)


def fastest(function, rounds, repeats=1):
    seconds = []
    for _ in range(rounds):
        began = time.process_time()
        for _ in range(repeats):
            result = function()
        seconds.append((time.process_time() - began) / repeats)
    return min(seconds), result


def multiply_add(size):
    row, rates = np.random.default_rng(0).integers(256, size=size, dtype=np.uint8), {}
    for kernel in (NumpyField(), field()):
        for loop in kernel.loops():
            out = np.zeros(size, np.uint8)
            kernel.multiply_add(out, 0xC7, row, loop)
            assert (GF(out) == GF(row) * GF(0xC7)).all()
            seconds, _ = fastest(lambda k=kernel, o=out, n=loop: k.multiply_add(o, 0xC7, row, n), 5, 500)
            rates[loop] = size / seconds / 1e9
            ratio = rates[loop] / rates["numpy"]
            print(f"multiply-add of {size:,} bytes, {loop}: {rates[loop]:.2f} GB/s, {ratio:.1f} times numpy")


def decode(count, size):
    code, data = PriorityCode([count * size], size, "rlc"), np.random.default_rng(1).bytes(count * size)
    encoding, blocks = fastest(lambda: code.encoder(data).blocks(7, 0, count), 3)

    def ours():
        decoder = code.decoder()
        decoder.add(7, 0, blocks)
        return decoder.message()

    matrix, sums = GF(code.coefficients(7, 0, count)), GF(blocks)
    np.linalg.solve(GF.Identity(4), sums[:4])  # so that compiling is not timed
    seconds, message = fastest(ours, 3)
    rival, solution = fastest(lambda: np.linalg.solve(matrix, sums), 1)
    assert message == data == np.array(solution, np.uint8).tobytes()
    print(f"{count} blocks of {size:,} bytes: encoded in {encoding:.3f} s, decoded in {seconds:.3f} s")
    print(f"galois solves the same system in {rival:.2f} s: {rival / seconds:.0f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=512)
    parser.add_argument("--block-size", type=int, default=16384)
    options = parser.parse_args()
    multiply_add(options.block_size)
    decode(options.blocks, options.block_size)
