"""One end of a session on either packet engine, with no policy above it."""

from p2pfountain.kernels import load
from p2pfountain.kernels.engine import cipher_of
from p2pfountain.kernels.engine.fallback import PlainEngine
from p2pfountain.kernels.engine.interface import BLOCKS_RECEIVED, CONTROL_RECEIVED, STRAY, Tuning
from p2pfountain.kernels.packets import AEGIS, ENCODED, Key
from p2pfountain.kernels.sizes import BLOCK_SIZE

NATIVE = getattr(load("_engine"), "Engine", None)
KINDS = [kind for kind in (NATIVE, PlainEngine) if kind]
SECRET = bytes(range(32))
FAST = Tuning(rate=1e9, ack_delay=0.01, window=1 << 20)


class End:
    """Both directions use one key, and each session has the same index at both ends."""

    def __init__(self, kind, cipher=AEGIS, indexes=(9,), memory=None, secret=SECRET):
        self.memory = memoryview(bytearray(2 << 20)) if memory is None else memory
        self.engine, self.key = kind(self.memory), Key(cipher, secret)
        for index in indexes:
            self.open(index)

    def open(self, index, now=0.0):
        self.engine.open(now, index, index, cipher_of(self.key), self.key.secret, self.key.secret, index % 2)
        self.engine.tune(index, FAST)

    def queue(self, data, tag=2, name=(7, 12345, 0), index=9, kind=ENCODED):
        count = -(-len(data) // BLOCK_SIZE)
        self.engine.send_blocks(index, tag, kind, *name, count, memoryview(data), BLOCK_SIZE, None)

    def batches(self, now):
        return [packets for _, packets, _ in iter(lambda: self.engine.transmit(now), None)]

    def events(self, now=1.0):
        """Each with its bytes in place of their start and end."""
        return [
            (*event[:4], bytes(self.memory[event[4] : event[5]]), *event[6:])
            if event[0] in (STRAY, CONTROL_RECEIVED, BLOCKS_RECEIVED)
            else event
            for event in self.engine.collect(now)
        ]


def blocks_in(events):
    """Each block that arrived, by its session, kind and name."""
    return [
        ((event[1], *event[7:10], event[10] + at // BLOCK_SIZE), event[4][at : at + BLOCK_SIZE])
        for event in events
        if event[0] == BLOCKS_RECEIVED
        for at in range(0, len(event[4]), BLOCK_SIZE)
    ]
