"""What someone without the link can do to a host: nothing."""

import gc
import tracemalloc
from random import Random

import pytest
from flood import junk
from virtual import MIB, Swarm, link

from p2pfountain.kernels.packets import CONTROL, ENCODED, FORWARDED, HELLO, PACKET_SIZE, WELCOME
from p2pfountain.wire.carrier import Route
from p2pfountain.wire.handshake import noise, table
from p2pfountain.wire.handshake.hello import Caller

STRANGER = ("10.6.6.6", 666)


def transcript(kind):
    """All that a swarm sends while each packet of `kind` also arrives cut, altered and replayed."""
    swarm, sent, random, victims = Swarm(MIB // 4), [], Random(1), []
    send = swarm.world.send

    def record(source, destination, data):
        sent.append((swarm.world.now, source.address, destination, data))
        send(source, destination, data)

    def meddle(machine):
        receive, old = machine.receive, []

        def meddled(source, data):
            packets = [data[at : at + PACKET_SIZE] for at in range(0, len(data), PACKET_SIZE)]
            packets = [packet for packet in packets if packet[0] == kind]
            for packet in packets:
                for at in (0, 1, 4, 8, 25, random.randrange(len(packet)), len(packet) - 1):
                    altered = bytearray(packet)
                    altered[at % len(packet)] ^= 1 << random.randrange(8)
                    for false in (packet[: at % len(packet)], altered):
                        receive(random.choice([source, STRANGER]), false)
            receive(source, data)
            old.extend(packets)
            victims.extend(packets)
            for packet in packets:
                receive(source, packet)
            for packet in packets + old[:3]:
                receive(STRANGER, packet)
            machine._woken = True  # Junk may wake the interpreter, so every arrival does here.

        machine.receive = meddled

    swarm.world.send = record
    for machine in [swarm.seeder(link(), upload_limit=2e5), *(swarm.fetcher(link()) for _ in range(3))]:
        meddle(machine)
    swarm.finish()
    assert victims or kind is None
    return sent


@pytest.mark.parametrize("kind", [HELLO, WELCOME, CONTROL, ENCODED, FORWARDED])
def test_replayed_cut_and_altered_packets_leave_every_later_byte_the_same(kind):
    assert transcript(kind) == transcript(None)


@pytest.fixture
def seeder():
    return Swarm(1000).seeder(link())


def hello(seeder, number, identity=None):
    identity = identity or noise.KeyPair.of(Random(-1).randbytes(32))
    profile = seeder.host.endpoint.handshakes.profile._replace(identity=identity)
    return Caller(profile, seeder.share.keys, 1, {}, Random(number)).hello


def replies(seeder, packet, source=STRANGER, now=0.0):
    seeder.host.handle(now, Route(source), memoryview(packet))
    return len(list(seeder.host.poll(now)))


def test_junk_and_replays_from_many_addresses_get_no_reply_and_cost_no_memory(seeder):
    random, recorded = Random(1), hello(seeder, 0)
    assert replies(seeder, recorded) == 1
    tracemalloc.start()
    try:
        for port in range(5000):
            for packet in (junk(random, seeder.share.keys.selector), recorded):
                assert not replies(seeder, packet, ("10.7.7.7", port))
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 5000


@pytest.mark.parametrize("identity", [None, noise.KeyPair(b"", bytes(32))], ids=["sound", "low-order key"])
def test_a_replayed_hello_is_paid_for_once(seeder, monkeypatch, identity):
    monkeypatch.setattr(table, "HANDSHAKES_A_SECOND", 2)
    recorded = hello(seeder, 0, identity)
    for port in range(10):
        replies(seeder, recorded, ("10.7.7.7", port))
    assert replies(seeder, hello(seeder, 1)) == 1


def test_a_welcome_is_repeated_once_a_poll_and_not_for_ever(seeder):
    recorded = hello(seeder, 0)
    for _ in range(50):
        seeder.receive(STRANGER, recorded)
    assert [replies(seeder, recorded, now=now) for now in (0.0, 9.0, 11.0)] == [1, 1, 0]
