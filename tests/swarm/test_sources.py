"""One fetcher and its sources."""

import pytest
from virtual import MBIT, MIB, Swarm, link, transfer

from p2pfountain.errors import StorageError
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.kernels.packets import STREAM_BITS
from p2pfountain.kernels.sizes import BLOCK_SIZE


@pytest.mark.parametrize("size", [0, 1, BLOCK_SIZE, BLOCK_SIZE + 1, 100_000, SEGMENT_SIZE, SEGMENT_SIZE + 1])
def test_every_size_arrives(size):
    assert transfer(size, link()).fetchers[0].target.finished


def test_a_small_file_takes_two_round_trips():
    assert transfer(1000, link(rtt=0.1)).fetchers[0].seconds < 0.21


def test_a_clean_path_wastes_under_one_percent_and_carries_a_coded_manifest():
    swarm = transfer(128 * MIB, link(2000, rtt=0.01))
    fetch = swarm.fetchers[0].fetch
    assert swarm.source.head.inline is None
    assert fetch.blocks_needed <= fetch.blocks_received < 1.01 * fetch.blocks_needed


def limited(limits, size=12 * MIB):
    swarm = Swarm(size)
    for limit in limits:
        swarm.seeder(link(1000, rtt=0.002), upload_limit=limit)
    swarm.fetcher(link(1000, rtt=0.002))
    return swarm


def test_three_limited_seeders_are_nearly_three_times_as_fast():
    one, three = limited([4e6]), limited([4e6] * 3)
    assert one.finish() / three.finish() > 2.8
    shares = three.fetchers[0].fetch.sources.values()
    assert len(shares) == 3
    assert min(shares) > 0.3 * sum(shares)


def test_the_upload_limit_holds():
    assert 12 * MIB / 4e6 < limited([4e6]).finish() < 1.1 * 12 * MIB / 4e6


@pytest.mark.parametrize("limits", [[8e6, 8e4], [8e4, 8e6], [8e2, 8e6]])
def test_a_very_slow_source_holds_nothing_up(limits):
    assert limited(limits).finish() < 1.05 * limited([8e6]).finish()


def test_two_of_three_seeders_crash():
    swarm = limited([4e6] * 3)
    swarm.run(0.5)
    left = 12 * MIB - swarm.fetchers[0].fetch.useful_bytes
    swarm.seeders[0].kill()
    swarm.seeders[1].kill()
    assert swarm.finish() < 0.5 + 1.15 * left / 4e6


def test_a_seeder_that_restarts_is_called_again():
    swarm = limited([4e6])
    swarm.run(1)
    old = swarm.seeders[0]
    old.kill()
    swarm.run(3)
    swarm.seeder(link()).move(old.address)
    assert swarm.finish() < 20


def test_a_seeder_that_starts_late_is_found():
    swarm = limited([4e6], MIB)
    seeder, address = swarm.seeders[0], swarm.seeders[0].address
    seeder.move(("10.9.9.9", 1))
    swarm.run(30)
    seeder.move(address)
    assert swarm.finish() < 33


@pytest.mark.parametrize("seed", range(4))
def test_heavy_loss_reordering_and_duplicates(seed):
    shape = link(50, loss=0.3, reorder=0.1, duplicate=0.1, jitter=0.005, mtu=1280)
    fetcher = transfer(6 * MIB, shape, seed).fetchers[0]
    assert fetcher.fetch.blocks_received < 1.1 * fetcher.fetch.blocks_needed
    assert fetcher.seconds < 3 * 6 * MIB / (50 * MBIT * 0.7)


def test_a_segment_that_one_seeder_cannot_read_comes_from_another(caplog):
    swarm = limited([8e6, 1e6])

    class Damaged:
        def read(self, index, out):
            if index == 1:
                raise StorageError("data.bin has changed")
            swarm.source.read(index, out)

    swarm.seeders[0].share.inventory.store = Damaged()
    swarm.finish()
    assert caplog.messages == ["data.bin has changed"]


def test_a_segment_that_is_restored_is_served_again():
    swarm = limited([8e6])
    share = swarm.seeders[0].share

    class Gone:
        def read(self, index, out):
            raise StorageError("data.bin is gone")

    share.inventory.store = Gone()
    swarm.run(25)
    assert not share.inventory.whole
    share.inventory.store = swarm.source
    assert swarm.finish() < 35
    assert share.inventory.whole


def test_a_failed_write_ends_the_fetch_with_its_cause():
    swarm = limited([8e6])
    fetcher, error = swarm.fetchers[0], StorageError("no space left")

    def write(index, data):
        raise error

    fetcher.target.write = write
    swarm.run(10)
    assert fetcher.fetch.error is error
    assert not fetcher.host.shares


@pytest.mark.parametrize(("stream", "most"), [(35075452, 1.13), (176275088, 2.2)])
def test_a_stream_that_needs_many_extra_blocks(stream, most, caplog):
    swarm = Swarm(SEGMENT_SIZE)
    random = swarm.seeder(link(rtt=0.1, queue=1)).host.random
    streams, getrandbits = [stream], random.getrandbits
    random.getrandbits = lambda bits: streams.pop() if bits == STREAM_BITS and streams else getrandbits(bits)
    fetch = swarm.fetcher(link(rtt=0.1, queue=1)).fetch
    assert swarm.finish() < 3
    assert 1.02 < fetch.blocks_received / fetch.blocks_needed < most
    assert not caplog.messages


@pytest.mark.parametrize("seeders", [1, 3])
def test_the_download_limit_holds(seeders):
    swarm = limited([8e6] * seeders, 6 * MIB)
    swarm.fetchers[0].host.throttle.limit = 2e6
    assert 6 * MIB / 2e6 < swarm.finish() < 1.12 * 6 * MIB / 2e6
