"""Packets of several blocks, on paths that take them and on paths that stop doing so."""

from dataclasses import replace

import pytest
from paths import Path
from virtual import MIB, Swarm, link

from p2pfountain.kernels.packets import PACKET_SIZE, first_size, packet_size
from p2pfountain.wire.handshake import hello


def record_sizes(world):
    """The sizes of the full packets that are sent from now on."""
    sizes, send = [], world.send

    def record(source, destination, data):
        if first_size(data) >= PACKET_SIZE:
            sizes.append(first_size(data))
        send(source, destination, data)

    world.send = record
    return sizes


def largest(near=9000, far=9000, mbit=300, **more):
    """The usual size of packets at the end of a transfer."""
    swarm = Swarm(8 * MIB + 5)
    swarm.seeder(link(mbit, 0.002, mtu=near, **more))
    swarm.fetcher(link(mbit, 0.002, mtu=far, **more))
    sizes = record_sizes(swarm.world)
    swarm.finish()
    return max(set(sizes), key=sizes[len(sizes) // 2 :].count)


@pytest.mark.parametrize(
    ("near", "far", "blocks"),
    [(9000, 9000, 7), (9000, 4352, 3), (6200, 9000, 5), (9000, 1500, 1), (1500, 9000, 1)],
)
def test_packets_grow_to_what_the_whole_path_takes(near, far, blocks):
    assert largest(near, far) == packet_size(blocks)


def test_random_loss_does_not_shrink_them():
    assert largest(loss=0.03) == packet_size(7)


def test_a_slow_path_keeps_small_packets():
    assert largest(mbit=20) == PACKET_SIZE


def test_a_peer_of_version_1_gets_no_large_packet(monkeypatch):
    offer = hello._offer
    monkeypatch.setattr(hello, "_offer", lambda *arguments: offer(*arguments) | {"version": 1})
    swarm = Swarm(4 * MIB)
    swarm.seeder(link(300, 0.002, mtu=9000))
    swarm.fetcher(link(300, 0.002, mtu=9000))
    sizes = record_sizes(swarm.world)
    swarm.finish()
    assert set(sizes) == {PACKET_SIZE}


@pytest.mark.parametrize("rtt", [0.001, 0.1])
def test_a_path_that_starts_to_drop_large_packets_costs_under_two_seconds_and_is_probed_again(rtt):
    path = Path(100, rtt, mtu=9000)
    sizes, jumbo = record_sizes(path.world), path.bottleneck.shape
    path.run(2)
    assert max(sizes[-5:]) == packet_size(7)
    path.bottleneck.shape = replace(jumbo, mtu=1500)
    assert path.measure(3).use > 0.93 * (3 - 2) / 3
    assert path.measure(0.5).use > 0.85
    path.bottleneck.shape = jumbo
    path.run(4)
    assert max(sizes[-5:]) == packet_size(7)
