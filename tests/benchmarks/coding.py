"""Times the online code beside `raptorq` from PyPI, on one core: python tests/benchmarks/coding.py

Each contender encodes one message (set-up included) and decodes it from check blocks only. They take
turns, so that a busy moment hits all alike. Every decoding is compared with the message.
A run gives the median of its rounds, and each figure printed is the median of the runs.
"""

import argparse
import json
import random
import statistics
import sys
import time

from p2pfountain.codes import OnlineCode
from p2pfountain.kernels.coding import kernels
from p2pfountain.kernels.sizes import BLOCK_SIZE

BATCH = 52  # the blocks in one batch of packets
STRIDE = 1232  # the size of a packet


class Stopwatch:
    """Collects the processor time of each `with` block."""

    def __init__(self):
        self.seconds = []

    def __enter__(self):
        self._began = time.process_time()

    def __exit__(self, *_):
        self.seconds.append(time.process_time() - self._began)


class Contender:
    def __init__(self, message):
        self.message = message
        self.blocks = len(message) // BLOCK_SIZE
        self.count = self.blocks + 8 + self.blocks // 512  # what a fetcher asks for at first
        self.encoding = Stopwatch()
        self.decoding = Stopwatch()

    def rate(self, stopwatch):
        """The median, in megabytes of message a second."""
        return len(self.message) / statistics.median(stopwatch.seconds) / 1e6


class TransferPath(Contender):
    """The calls that a transfer makes: a batch at a time, in buffers that are used again."""

    name = "online, transfer path"

    def __init__(self, message):
        super().__init__(message)
        composite_size = OnlineCode(len(message)).composite_size
        self.composite = bytearray(message.ljust(composite_size, b"\0"))
        self.batch = bytearray(BATCH * STRIDE)
        self.out = bytearray(composite_size)

    def run(self, stream):
        runs = [(start, min(BATCH, self.count - start)) for start in range(0, self.count, BATCH)]
        with self.encoding:
            code = OnlineCode(len(self.message))
            encoder = code.encoder_in(self.composite)
            for start, count in runs:
                encoder.write(stream, start, count, self.batch, STRIDE)
        rows = encoder.blocks(stream, 0, self.count)
        with self.decoding:
            solver = code.solver()
            for start, count in runs:
                solver.add(stream, start, count)
            if solver.missing:
                return None
            solver.solve(rows, self.out)
        return self.out[: code.size]


class PublicApi(Contender):
    """The simple calls, which copy their input and allocate their results."""

    name = "online, encoder() and decoder()"

    def run(self, stream):
        with self.encoding:
            code = OnlineCode(len(self.message))
            blocks = code.encoder(self.message).blocks(stream, 0, self.count)
        with self.decoding:
            decoder = code.decoder()
            return decoder.message() if decoder.add(stream, 0, blocks) else None


class PublicApiInBatches(Contender):
    """The simple calls, a batch at a time, so that the decoder must keep a copy of each."""

    name = f"online, decoder(), {BATCH} at a time"

    def run(self, stream):
        starts = range(0, self.count, BATCH)
        with self.encoding:
            code = OnlineCode(len(self.message))
            encoder = code.encoder(self.message)
            batches = [encoder.blocks(stream, start, min(BATCH, self.count - start)) for start in starts]
        with self.decoding:
            decoder = code.decoder()
            for start, blocks in zip(starts, batches, strict=True):
                if decoder.add(stream, start, blocks):
                    return decoder.message()
        return None


class RaptorQ(Contender):
    """Its binding always returns the source packets too, so its time includes copying those."""

    name = "raptorq"

    def run(self, stream):
        import raptorq

        with self.encoding:
            packets = raptorq.Encoder.with_defaults(self.message, BLOCK_SIZE).get_encoded_packets(self.count)
        repair = packets[self.blocks :]
        with self.decoding:
            decoder = raptorq.Decoder.with_defaults(len(self.message), BLOCK_SIZE)
            return next(filter(None, map(decoder.decode, repair)), None)


def race(contenders, rounds):
    for stream in range(rounds):
        for contender in contenders:
            decoded = contender.run(stream)
            if decoded is None:  # too few blocks, as happens now and then: the time means nothing
                contender.decoding.seconds.pop()
            elif bytes(decoded) != contender.message:
                sys.exit(f"{contender.name} decoded the wrong message")
            del decoded  # or the next contender would find one buffer fewer in the pool


def measure(message, rounds):
    """One run. For each contender, its rates of encoding and decoding, each followed by its ratio."""
    contenders = [TransferPath(message), PublicApi(message), PublicApiInBatches(message), RaptorQ(message)]
    race(contenders, rounds)
    base, figures = contenders[-1], {}
    for each in contenders:
        encode, decode = each.rate(each.encoding), each.rate(each.decoding)
        figures[each.name] = (
            encode,
            encode / base.rate(base.encoding),
            decode,
            decode / base.rate(base.decoding),
        )
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    message = random.Random(0).randbytes(options.blocks * BLOCK_SIZE)
    try:
        runs = [measure(message, options.rounds) for _ in range(options.runs)]
    except ModuleNotFoundError as error:
        sys.exit(f"{error}. Install it with: pip install {error.name}")

    if not options.json:
        print(f"{options.blocks:,} blocks of {BLOCK_SIZE:,} bytes, {kernels().xor_kernels()[0]} XOR")
        print(f"{'':32} {'encode MB/s':>12} {'x raptorq':>10} {'decode MB/s':>12} {'x raptorq':>10}")
    for name in runs[0]:
        columns = zip(*(run[name] for run in runs), strict=True)
        encode, encode_ratio, decode, decode_ratio = map(statistics.median, columns)
        if options.json:
            rates = {"encode": encode, "decode": decode}
            ratios = {"encode_ratio": encode_ratio, "decode_ratio": decode_ratio}
            print(json.dumps({"event": "coding", "name": name, **rates, **ratios}))
        else:
            print(f"{name:32} {encode:12,.0f} {encode_ratio:10.1f} {decode:12,.0f} {decode_ratio:10.1f}")


if __name__ == "__main__":
    main()
