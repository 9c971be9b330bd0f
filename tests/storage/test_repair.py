"""Health and repair, on the virtual network."""

from itertools import combinations
from random import Random

import pytest
from stored import Cluster, kill, noise, shard_file_of

from p2pfountain.codes import SystematicHBCode
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.runtime import bits
from p2pfountain.storage.scatter.choices import CODES
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.scatter.scheme import STREAM
from p2pfountain.storage.scatter.scheme_registry import scheme_for

FILES = {"bulk": noise(180_000), "index": noise(20_000)}


def order_for(code):
    return ScatterOptions(code, 2, ["index"] if code in ("slc", "plc") else [])


@pytest.mark.parametrize("code", CODES)
def test_ten_rounds_of_losing_a_fifth_lose_nothing_and_stay_balanced(code):
    cluster, random = Cluster(10), Random(code)
    scattered = cluster.scatter(FILES, order_for(code))
    for _ in range(10):
        kill(random.sample(cluster.living, 2))
        cluster.add(2)
        health = cluster.repair(scattered.id).health
        counts = [shards.bit_count() for shards in health.shards.values()]
        assert (health.missing, len(counts)) == (0, 10) and max(counts) - min(counts) <= 3
    assert health.margins == scattered.margins == cluster.health(scattered.id).margins
    assert cluster.gather(scattered.id, cluster.living[-1:])[0] == FILES


@pytest.mark.parametrize("code", CODES)
def test_the_margin_is_exact(code):
    cluster = Cluster(7)
    share = cluster.scatter(FILES, order_for(code)).id
    kill(cluster.nodes[:1])
    health = cluster.health(share)
    scheme, held = scheme_for(health.record.shape), list(health.shards.values())
    assert health.missing == scheme.shards - bits.union(held).bit_count()
    for level, spare in enumerate(health.margins):
        survives = [
            all(level in scheme.known(bits.union(left)) for left in combinations(held, len(held) - lost))
            for lost in (spare, spare + 1)
        ]
        assert survives == [True, False]


@pytest.mark.parametrize("row", [0, 7, 30, 50])
def test_hb_rebuilds_one_block_from_the_smallest_bundle(row):
    cluster = Cluster(10)
    scattered, before = cluster.scatter(FILES, ScatterOptions("hb")), cluster.disks()
    shard_file, data = shard_file_of(cluster.nodes[3])
    shard = list(bits.members(shard_file.shards))[row]
    data[shard_file.extents(0, 1 << shard)[0][0]] ^= 0x40
    assert sum(cluster.health(scattered.id).damaged.values()) == 1
    repaired = cluster.repair(scattered.id)
    plan = SystematicHBCode(256, 1).repair(
        (STREAM, shard), [(STREAM, at) for at in range(512) if at != shard]
    )
    # The damaged block is read too, for its proof.
    assert (repaired.blocks_read, repaired.blocks_written) == (len(plan.names) + 1, 1)
    assert shard >= 256 or (len(plan.bundle), repaired.blocks_read < 32) == (32, True)
    assert cluster.disks() == before


def spoil_a_proof(shard_file, data, disk):
    data[-20] ^= 1


def spoil_a_sector(shard_file, data, disk):
    data[shard_file.start(1) : shard_file.start(1) + 65536] = bytes(65536)


def cut_the_shard_file(shard_file, data, disk):
    del data[shard_file.start(1) - 100 :]


def spoil_the_record_and_label(shard_file, data, disk):
    for name, file in disk.files.items():
        if not name.endswith(".lot"):
            file[20] ^= 1


@pytest.mark.parametrize("code", ["online", "hb"])
@pytest.mark.parametrize(
    "harm", [spoil_a_proof, spoil_a_sector, cut_the_shard_file, spoil_the_record_and_label]
)
def test_repair_puts_a_damaged_disk_back_as_it_was(code, harm):
    cluster = Cluster(5)
    share, before = cluster.scatter({"a": noise(SEGMENT_SIZE + 1)}, ScatterOptions(code)).id, cluster.disks()
    harm(*shard_file_of(cluster.nodes[1]), cluster.nodes[1].disk)
    cluster.nodes[1].kill()
    cluster.nodes[1].start()
    assert not cluster.repair(share).failures
    assert cluster.disks() == before
    assert cluster.nodes[1].server.quota.used == sum(map(len, before[1].values()))


@pytest.mark.parametrize("harm", ["header", "removal"])
def test_a_shard_file_that_cannot_be_read_is_made_again(harm):
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
    if harm == "header":
        shard_file_of(cluster.nodes[0])[1][30] ^= 1
    else:
        cluster.nodes[0].disk.files.clear()
    assert cluster.health(share).missing in (102, 103)
    cluster.repair(share)
    after = cluster.health(share)
    assert (after.missing, after.margins, len(after.shards)) == (0, [2], 5)


def test_an_intact_share_is_left_alone():
    cluster = Cluster(5)
    share, before = cluster.scatter(FILES, ScatterOptions()).id, cluster.disks()
    cluster.add(1)
    repaired = cluster.repair(share)
    assert (repaired.blocks_read, repaired.blocks_written) == (0, 0)
    assert cluster.disks() == [*before, {}]


@pytest.mark.parametrize("code", ["slc", "plc"])
def test_the_levels_that_are_left_are_repaired(code):
    cluster = Cluster(12)
    share = cluster.scatter(FILES, order_for(code)).id
    kill(gone := cluster.nodes[:9])
    assert cluster.health(share).margins == [0, None]
    cluster.add(9)
    assert cluster.repair(share).health.margins == [9, None]
    for node in gone:
        node.start()
    assert cluster.gather(share)[0] == FILES


def test_a_full_node_is_passed_over(caplog):
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
    kill(cluster.nodes[:1])
    (full,), _ = cluster.add(1, quota=10), cluster.add(1)
    repaired = cluster.repair(share)
    assert (repaired.health.missing, repaired.failures, full.disk.files) == (0, [], {})
    assert "takes no new blocks" in caplog.text


def test_with_no_room_anywhere_repair_says_so_and_harms_nothing():
    cluster = Cluster(5, quota=100_000)
    share = cluster.scatter(FILES, ScatterOptions()).id
    kill(cluster.nodes[:2])
    repaired = cluster.repair(share)
    assert repaired.health.missing and "is full" in str(repaired.failures[0])
    assert cluster.gather(share)[0] == FILES
