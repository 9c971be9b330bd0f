"""Scattering and gathering, on the virtual network."""

from itertools import combinations

import pytest
from stored import Cluster, kill, noise, shard_file_of
from virtual import MIB, link

from p2pfountain.errors import InputError, NoProgressError, StorageError
from p2pfountain.formats.manifest import SEGMENT_SIZE
from p2pfountain.runtime import bits
from p2pfountain.storage import proofs
from p2pfountain.storage.scatter.choices import CODES
from p2pfountain.storage.scatter.discard import discard
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.scatter.scheme_registry import scheme_for

SMALL = {"a": noise(200_000), "empty": b"", "z": noise(77)}
LARGE = {"a": noise(2 * SEGMENT_SIZE + 5)}
RANKED = {"bulk": noise(900_000), "index": noise(100_000)}


@pytest.mark.parametrize("code", CODES)
def test_each_code_makes_the_round_trip_with_nodes_missing(code):
    cluster = Cluster(10)
    scattered = cluster.scatter(SMALL, ScatterOptions(code))
    assert scattered.margins == [3 if code == "small" else 4]
    kill(cluster.nodes[2 : 2 + scattered.margins[0]])
    assert cluster.gather(scattered.id)[0] == SMALL


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("size", [0, 1, 257])
def test_tiny_shares(code, size):
    cluster, files = Cluster(3), {"a": noise(size)}
    share = cluster.scatter(files, ScatterOptions(code)).id
    kill(cluster.nodes[:1])
    assert cluster.gather(share)[0] == files


@pytest.mark.parametrize("seed", range(3))
def test_any_four_of_ten_can_go_and_no_node_has_more_than_its_fraction(seed):
    cluster = Cluster(10, seed=seed)
    scheme = scheme_for(cluster.scatter(SMALL, ScatterOptions()).record.shape)
    held = [shard_file_of(node)[0].shards for node in cluster.nodes]
    assert {shards.bit_count() for shards in held} == {51, 52}
    assert all(scheme.known(bits.union(left)) for left in combinations(held, 6))


def test_a_lossy_path_costs_little_more_than_its_loss():
    cluster = Cluster(6, link(100, 0.05, loss=0.05))
    share = cluster.scatter(LARGE, ScatterOptions()).id
    least = len(LARGE["a"]) / (100e6 / 8)
    assert cluster.seconds < 2 * least * 1.6 + 1
    files, job = cluster.gather(share)
    assert files == LARGE and cluster.seconds < least * 1.6 + 1
    assert job.packets < 1.35 * job.blocks_needed


def test_nodes_that_die_during_a_fetch_cost_about_a_second():
    cluster = Cluster(10, link(100, 0.02))
    share = cluster.scatter(LARGE, ScatterOptions()).id
    cluster.gather(share)
    clean = cluster.seconds
    cluster.world.at(cluster.world.now + 0.3, kill, cluster.nodes[:4])
    assert cluster.gather(share)[0] == LARGE
    assert cluster.seconds < clean + 2


def test_a_very_slow_node_is_not_waited_for():
    cluster = Cluster(5)
    cluster.add(1, shape=link(200, 0.01, up=50_000))
    share = cluster.scatter(LARGE, ScatterOptions()).id
    assert cluster.gather(share)[0] == LARGE
    assert cluster.seconds < 2.5


def test_a_fetch_waits_for_nodes_to_come_back():
    cluster = Cluster(4)
    share = cluster.scatter(SMALL, ScatterOptions()).id
    kill(cluster.nodes[1:])
    with pytest.raises(NoProgressError):
        cluster.gather(share, timeout=20)
    for node in cluster.nodes[1:3]:
        cluster.world.at(cluster.world.now + 12, node.start)
    assert cluster.gather(share)[0] == SMALL


def test_one_holder_names_the_others():
    cluster = Cluster(10)
    share = cluster.scatter(SMALL, ScatterOptions()).id
    assert cluster.gather(share, cluster.nodes[:1])[0] == SMALL


@pytest.mark.parametrize("code", ["plc", "slc"])
def test_the_top_tenth_survives_nine_of_twelve(code):
    cluster = Cluster(12)
    scattered = cluster.scatter(RANKED, ScatterOptions(code, 2, ["index"]))
    assert scattered.margins == [9, 4]
    kill(cluster.nodes[:4])
    assert cluster.gather(scattered.id)[0] == RANKED
    kill(cluster.nodes[4:9])
    files, job = cluster.gather(scattered.id)
    assert (files, job.recovered, job.lost) == ({"index": RANKED["index"]}, [0], [1])


def test_a_level_that_is_lost_midway_leaves_the_higher_one():
    cluster, files = Cluster(12, link(50, 0.02)), {"bulk": noise(9 * MIB), "index": noise(MIB)}
    share = cluster.scatter(files, ScatterOptions("plc", 2, ["index"])).id
    cluster.world.at(cluster.world.now + 0.3, kill, cluster.nodes[:9])
    assert cluster.gather(share)[0] == {"index": files["index"]}


def test_levels_of_very_different_sizes():
    cluster, files = Cluster(8), {"a": b"!", "b": b"", "c": noise(SEGMENT_SIZE + 9), "d": noise(50)}
    share = cluster.scatter(files, ScatterOptions("plc", 2, ["a", "b", "c"])).id
    kill(cluster.nodes[:1])
    assert cluster.gather(share)[0] == files


def forge(node):
    """Spoil every block, and give each a checksum that fits."""
    shard_file, data = shard_file_of(node)
    for stripe in range(shard_file.stripes):
        for shard in bits.members(shard_file.shards):
            (at, size), (proof_at, proof_size) = shard_file.extents(stripe, 1 << shard)[:2]
            data[at] ^= 1
            path = proofs.path_of(data[proof_at : proof_at + proof_size])
            data[proof_at : proof_at + proof_size] = proofs.proof(
                stripe, shard, proofs.leaf(data[at : at + size]), path
            )


@pytest.mark.parametrize("code", ["online", "hb", "slc", "plc"])
def test_nodes_that_forge_blocks_are_passed_over_and_named(code):
    cluster = Cluster(10)
    share = cluster.scatter(SMALL, ScatterOptions(code)).id
    kill(cluster.nodes[8:])
    for node in cluster.nodes[:2]:
        forge(node)
    files, job = cluster.gather(share)
    assert files == SMALL
    assert {node.address for node in job.reader.corrupt_blocks} in [
        {n.address for n in some} for k in (1, 2) for some in combinations(cluster.nodes[:2], k)
    ]


def test_with_too_many_false_blocks_only_right_levels_are_written():
    cluster = Cluster(12)
    share = cluster.scatter(RANKED, ScatterOptions("plc", 2, ["index"])).id
    for node in cluster.nodes[:9]:
        forge(node)
    assert cluster.gather(share)[0] == {"index": RANKED["index"]}
    for node in cluster.nodes[9:]:
        forge(node)
    with pytest.raises(NoProgressError, match="Damaged blocks came from"):
        cluster.gather(share)


def test_a_false_record_is_passed_over():
    cluster = Cluster(4)
    share = cluster.scatter(SMALL, ScatterOptions()).id
    for node in cluster.nodes[:3]:
        node.disk.files[f"{share.hex()}.record"][5] ^= 1
    assert cluster.gather(share)[0] == SMALL


def test_a_node_that_dies_during_a_scatter_is_made_up_for(caplog):
    cluster = Cluster(6, link(100, 0.02))
    cluster.world.at(0.4, cluster.nodes[0].kill)
    scattered = cluster.scatter(LARGE, ScatterOptions())
    assert len(scattered.nodes) == 5 and scattered.margins == [2]
    assert "stopped answering" in caplog.text
    kill(cluster.nodes[1:3])
    assert cluster.gather(scattered.id)[0] == LARGE


def test_a_scatter_that_fails_leaves_nothing():
    cluster = Cluster(6, link(100, 0.02))
    cluster.world.at(0.4, kill, cluster.nodes[:4])
    with pytest.raises(NoProgressError, match="nothing was stored: too many nodes failed"):
        cluster.scatter(LARGE, ScatterOptions())
    for node in cluster.nodes[:4]:
        node.start()
    assert cluster.disks() == [{}] * 6
    assert [node.server.quota.used for node in cluster.nodes] == [0] * 6


def test_a_publisher_that_dies_leaves_nothing():
    cluster = Cluster(4, link(100, 0.02))
    cluster.world.at(1.2, lambda: cluster.client.kill())
    with pytest.raises(NoProgressError):
        cluster.scatter(LARGE, ScatterOptions())
    assert cluster.disks() == [{}] * 4


def test_a_full_quota_refuses_the_scatter_and_harms_nothing():
    cluster = Cluster(3)
    (tight,) = cluster.add(1, quota=200_000)
    share, before = cluster.scatter(SMALL, ScatterOptions()).id, cluster.disks()
    with pytest.raises(
        StorageError, match=f"nothing was stored: the node {tight.address[0]}.*quota of 195.3 KiB is full"
    ):
        cluster.scatter(SMALL, ScatterOptions())
    assert cluster.disks() == before
    done = cluster.run(cluster.key, lambda pool: discard(cluster.holders(pool, share)))
    assert (done.nodes, done.left) == (4, []) and cluster.disks() == [{}] * 4
    with pytest.raises(NoProgressError):
        cluster.gather(share, timeout=10)
    cluster.scatter(SMALL, ScatterOptions())


def test_discard_names_the_holders_that_it_could_not_reach():
    cluster = Cluster(4)
    share = cluster.scatter(SMALL, ScatterOptions()).id
    kill(cluster.nodes[:1])
    assert cluster.run(cluster.key, lambda pool: discard(cluster.holders(pool, share))).left == [
        "10.0.0.1:7000"
    ]


@pytest.mark.parametrize(
    ("nodes", "options", "words"),
    [
        (2, ScatterOptions(), "too few nodes: scatter takes from 3"),
        (3, ScatterOptions("online", 1.4), "losing one could lose data"),
        (4, ScatterOptions("small", 1.2), "the small code at redundancy 1.2 needs 6"),
        (4, ScatterOptions("plc", 2, ["nothing"]), "nothing in the share matches"),
        (4, ScatterOptions("plc", 2, ["*", "a"]), "matches no file that is not in a higher level"),
    ],
)
def test_refusals(nodes, options, words):
    cluster = Cluster(nodes)
    with pytest.raises(InputError, match=words):
        cluster.scatter(SMALL, options)
    assert cluster.disks() == [{}] * nodes


def test_a_few_silent_nodes_are_left_out_but_not_half(caplog):
    cluster = Cluster(8)
    kill(cluster.nodes[:3])
    assert len(cluster.scatter(SMALL, ScatterOptions(), cluster.nodes).nodes) == 5
    assert "going on with 5 nodes" in caplog.text
    kill(cluster.nodes[3:4])
    with pytest.raises(NoProgressError, match="too few nodes"):
        cluster.scatter(SMALL, ScatterOptions(), cluster.nodes)
