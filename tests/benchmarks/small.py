"""Times the best 10 + 3 parity code beside `zfec` from PyPI, on one core: python tests/benchmarks/small.py

Each contender turns one message into 13 blocks, and turns 10 blocks, with three data blocks lost, back into
one message. They take turns, so that a busy moment hits both alike. Every decoding is checked.
"""

import argparse
import itertools
import json
import random
import statistics
import sys

from coding import Stopwatch

from p2pfountain.codes import ParityCode
from p2pfountain.kernels.coding import kernels

DATA, CODING = 10, 3


class Parity:
    def __init__(self, size):
        self.code = ParityCode.best(size, DATA, CODING)

    def encode(self, message):
        return self.code.encoder(message).blocks(0, 0, DATA + CODING)

    def decode(self, held):
        decoder = self.code.decoder()
        for position, block in held.items():
            decoder.add(0, position, block)
        return decoder.message()


class Zfec:
    """Through its fast interface, which takes views of the message and so copies no data block."""

    def __init__(self, size):
        import zfec

        self.block_size = size // DATA
        self.encoder, self.decoder = zfec.Encoder(DATA, DATA + CODING), zfec.Decoder(DATA, DATA + CODING)

    def encode(self, message):
        view, size = memoryview(message), self.block_size
        return self.encoder.encode(tuple(view[at : at + size] for at in range(0, len(view), size)))

    def decode(self, held):
        return b"".join(self.decoder.decode(tuple(held.values()), tuple(held)))


def race(block_size, rounds):
    """Megabytes of message a second, as medians: (encode, decode) for ours, then for zfec."""
    draw = random.Random(0)
    message = draw.randbytes(DATA * block_size)
    contenders = [(kind(len(message)), Stopwatch(), Stopwatch()) for kind in (Parity, Zfec)]
    graph = contenders[0][0].code.graph
    kept = (sorted(set(range(DATA + CODING)) - set(lost)) for lost in itertools.combinations(range(DATA), 3))
    decodable = [positions for positions in kept if not graph.missing(positions)]
    for positions in draw.choices(decodable, k=rounds):
        for contender, encoding, decoding in contenders:
            with encoding:
                blocks = contender.encode(message)
            held = {position: blocks[position] for position in positions}
            with decoding:
                decoded = contender.decode(held)
            if bytes(decoded) != message:
                sys.exit(f"{type(contender).__name__} decoded the wrong message")
            del blocks, held, decoded
    return [
        [len(message) / statistics.median(watch.seconds) / 1e6 for watch in watches]
        for _, *watches in contenders
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block-size", type=int, nargs="+", default=[4096, 16384, 65536, 1 << 18, 1 << 20])
    parser.add_argument("--rounds", type=int, default=41)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    if not options.json:
        print(f"{DATA} data and {CODING} coding blocks, {kernels().xor_kernels()[0]} XOR")
        print(f"{'block size':>10} {'encode MB/s':>12} {'x zfec':>7} {'decode MB/s':>12} {'x zfec':>7}")
    for size in options.block_size:
        try:
            (encode, decode), rival = race(size, options.rounds)
        except ModuleNotFoundError as error:
            sys.exit(f"{error}. Install it with: pip install {error.name}")
        if options.json:
            rates = {"encode": encode, "decode": decode, "zfec_encode": rival[0], "zfec_decode": rival[1]}
            print(json.dumps({"event": "small", "block_size": size, **rates}))
        else:
            gains = encode / rival[0], decode / rival[1]
            print(f"{size:10,} {encode:12,.0f} {gains[0]:7.1f} {decode:12,.0f} {gains[1]:7.1f}")


if __name__ == "__main__":
    main()
