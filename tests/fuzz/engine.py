"""Targets for the packet engine: beside its fallback, on false input, and with its thread running."""

import contextlib
import math
import select
import socket
import sys
import time

import msgpack
from fuzz.mutate import damage, packed
from fuzz.native import attempt, exact, filled, near
from kernels.engines import FAST, NATIVE, End, blocks_in

from p2pfountain.codes import OnlineCode
from p2pfountain.kernels.engine import cipher_of
from p2pfountain.kernels.engine.fallback import PlainEngine
from p2pfountain.kernels.engine.interface import BLOCKS_RECEIVED, SENT, Settings, Tuning
from p2pfountain.kernels.packets import AEGIS, CHACHA, CONTROL, ENCODED, FORWARDED, packet_size, split
from p2pfountain.kernels.sizes import BLOCK_SIZE

INDEXES = (1, 2, 257)  # the last two of three share a bucket or a group with the first


def _tuning(random):
    return Tuning(
        rate=random.choice([300.0, 2e4, 1e7]),
        ack_delay=random.choice([0.0, 0.004]),
        window=random.choice([0, 5, 60, 5000]),
        expected=random.choice([0, 0, 200, 70_000]),
        skip_at=random.randrange(200),
        wake_at_blocks=random.randrange(300),
        low_water=random.choice([0, 20]),
        packet_blocks=random.choice([1, 1, 3, 7]),
        eager=random.random() < 0.2,
        counted=random.random() < 0.9,
    )


def _settings(random):
    limit, window = random.choice([0.0, 0.0, 9000.0]), random.choice([0, 0, 40, 300])
    return Settings(limit, 0.002, 0.001, 0.02, 0.001, window, random.choice([8, 104]), random.choice([4, 96]))


def _blocks(random):
    """The arguments of `send_blocks`, from the kind on."""
    count, size = random.choice([1, 2, 9, 70]), random.choice([8, BLOCK_SIZE])
    name = (
        random.choice([0, (1 << 22) - 1]),
        random.choice([1, (1 << 29) - 1]),
        random.choice([0, 8192 - count]),
    )
    if random.random() < 0.3:
        encoder = OnlineCode(20 * size, size).encoder(random.randbytes(20 * size))
        return ENCODED, *name, count, exact(encoder.composite), size, encoder.graph
    data = exact(random.randbytes(count * size - random.choice([0, 0, size - 1])))
    return random.choice([ENCODED, FORWARDED]), *name, count, data, size, None


def _command(random, tag):
    index = random.choice(INDEXES)
    match random.choice(["tune", "tune", "blocks", "blocks", "control", "configure", "recall", "seal"]):
        case "tune":
            return "tune", index, _tuning(random)
        case "blocks":
            return "send_blocks", index, tag, *_blocks(random)
        case "control":
            body = msgpack.packb({"m": bytes(random.choice([0, 30, 1150]))})
            return (
                "send_control",
                index,
                random.choice([0, tag]),
                body,
                random.choice([1, 4]),
                random.choice([1, 1, 3]),
            )
        case "configure":
            return "configure", _settings(random)
        case "recall":
            return "recall", index, random.randint(max(tag - 8, 1), tag)
    return "seal", index, msgpack.packb({"close": "now"})


def _seen(end, now):
    """The engines are free in how many blocks they join into one event."""
    events = end.events(now)
    return [event for event in events if event[0] != BLOCKS_RECEIVED], sorted(blocks_in(events))


def engine(random):
    """Two ends on the extension and two on the fallback get the same calls, and must do the same."""
    cipher, now = random.choice([AEGIS, CHACHA]), 0.0
    sides = [[End(kind, cipher, INDEXES) for kind in (NATIVE, PlainEngine)] for _ in range(2)]
    for tag in range(1, 60):
        now += random.choice([0.0, 0.0005, 0.003, 0.03])
        random.shuffle(sides)
        ends, peers = sides
        name, *arguments = _command(random, tag)
        ours, fallback = (getattr(end.engine, name)(*arguments) for end in ends)
        assert ours == fallback, name
        for _ in range(random.randrange(6)):
            ours, fallback = (end.engine.transmit(now) for end in ends)
            assert ours == fallback
            packets = [one for one in split(ours[1]) if random.random() < 0.9] if ours else []
            packets += random.choices(packets, k=random.randrange(2) if packets else 0)
            for packet in packets:
                given, origin = (
                    damage(random, packet) if random.random() < 0.05 else packet,
                    random.randbytes(1),
                )
                assert len({peer.engine.receive(now, origin, exact(given)) for peer in peers}) == 1
        ours, fallback = (end.engine.deadlines() for end in ends)
        assert all(a == b or math.isclose(a, b) for a, b in zip(ours, fallback, strict=True)), (
            ours,
            fallback,
        )
        if random.random() < 0.3:
            assert _seen(ends[0], now) == _seen(ends[1], now)


def _false_packet(random, end):
    """Authentic, with anything inside."""
    blocks, number = random.choice([1, 1, 2, 7, 8]), random.choice([*range(40), 5000, (1 << 32) - 1])
    if random.random() < 0.5:
        kind, size = random.choice([ENCODED, FORWARDED]), packet_size(blocks) - 8 - end.key.tag_size
        body = bytes(filled(random, size))
    else:
        bitmap = random.randbytes(random.choice([0, 1, 300]))
        kind, body = CONTROL, packed(random, {"n": 1, "a": [random.choice([0, 7, (1 << 32) - 1]), bitmap, 5]})
        body = body[: random.choice([len(body), random.randrange(len(body) + 1)])]
    return end.key.seal(kind | (blocks - 1) << 4, random.choice([*INDEXES, 3]), number, body)


def false_engine_input(random):
    """Any packet from a peer that has the keys, and any argument, with little memory."""
    memory = exact(bytes(random.choice([1 << 15, 50_001])))
    end, now = End(NATIVE, random.choice([AEGIS, CHACHA]), INDEXES, memory), 0.0
    for tag in range(1, 80):
        now += random.choice([0.0, 0.002, 0.03])
        name, *arguments = _command(random, tag)
        arguments = [near(random, value) if type(value) is int else value for value in arguments]
        if name in ("tune", "configure"):
            odd = [-1, 0, 1 << 62, (1 << 63) - 1, math.inf, math.nan, 1e300]
            arguments[-1] = tuple(
                value if random.random() < 0.95 else random.choice(odd) for value in arguments[-1]
            )
        attempt(getattr(end.engine, name), *arguments)
        batch = b"".join(_false_packet(random, end) for _ in range(random.choice([1, 1, 4])))
        batch = damage(random, batch) if random.random() < 0.2 else batch
        assert end.engine.receive(now, random.randbytes(random.choice([0, 48])), exact(batch)) <= len(batch)
        end.engine.transmit(now)
        if random.random() < 0.15:
            for event in end.engine.collect(now):
                assert event[0] >= SENT or 0 <= event[4] <= event[5] <= len(memory)
        if random.random() < 0.05:
            index = random.choice(INDEXES)
            attempt(end.engine.close, index)
            cipher = (
                *cipher_of(end.key)[:3],
                near(random, end.key.nonce_size),
                near(random, end.key.tag_size),
            )
            if cipher == cipher_of(end.key) or not (8 <= cipher[3] <= 16 and 16 <= cipher[4] <= 32):
                attempt(end.engine.open, now, index, near(random, index), cipher, *[end.key.secret] * 2, 0)


def _origin(sock):
    host, port = sock.getsockname()
    family = socket.AF_INET.to_bytes(2, sys.byteorder)
    return (family + port.to_bytes(2, "big") + socket.inet_aton(host)).ljust(28, b"\0")


def pump(random):
    """Two engines send to each other from their threads, among junk, while Python changes all it may."""
    with contextlib.ExitStack() as stack:
        socks = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3)]
        ends = [
            End(NATIVE, AEGIS, INDEXES, exact(bytes(random.choice([1 << 18, 1 << 20])))) for _ in range(2)
        ]
        signals = []
        for sock in socks:
            sock.bind(("127.0.0.1", 0))
            sock.setsockopt(socket.IPPROTO_IP, 8, random.randrange(2))  # IP_PKTINFO
            sock.setsockopt(socket.IPPROTO_UDP, 104, random.randrange(2))  # UDP_GRO
            sock.setsockopt(
                socket.SOL_SOCKET, 11, random.random() < 0.2
            )  # SO_NO_CHECK, which rules out offload
        for end, own, other in zip(ends, socks, socks[1::-1], strict=False):
            signals.append(end.engine.start(own.fileno(), random.random() < 0.8, 0.0, 0.002, 20_000))
            stack.callback(end.engine.stop)
            for index in INDEXES:
                end.engine.route(index, _origin(other))
        for tag in range(2, 80, 2):
            end, index = random.choice(ends), random.choice(INDEXES)
            data = bytearray([tag]) * (random.choice([1, 9, 150]) * BLOCK_SIZE)
            end.engine.configure(_settings(random))
            end.engine.tune(index, _tuning(random)._replace(window=FAST.window))
            end.queue(data, tag, (tag, 0, 0), index)
            end.engine.flush()
            socks[2].sendto(
                random.randbytes(random.choice([0, 9, 1232, 9000])), random.choice(socks[:2]).getsockname()
            )
            select.select(signals, [], [], random.choice([0, 0.001]))
            if random.random() < 0.3:
                end.engine.recall(index, tag)
                data[:] = bytes(len(data))
            if random.random() < 0.05:
                end.engine.close(index)
                end.open(index)
            for (_, _, segment, _, _), block in blocks_in(random.choice(ends).events(time.monotonic())):
                assert block == bytes([segment]) * BLOCK_SIZE
