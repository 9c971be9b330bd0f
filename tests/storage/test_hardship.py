"""Failing disks, narrow paths and commands that overlap, on the virtual network."""

import pytest
from stored import Cluster, kill, noise
from virtual import MIB, link

from p2pfountain.errors import NoProgressError, StorageError
from p2pfountain.formats.link import format_id
from p2pfountain.storage.scatter.repair import Repair
from p2pfountain.storage.scatter.scatter import Order

FILES = {"bulk": noise(90_000), "index": noise(10_000)}
RANKED = Order("plc", 2, ["index"])


def refuse(*arguments):
    raise StorageError("read-only file system.")


def make_read_only(node):
    node.disk.write = node.disk.rename = node.disk.remove = refuse


def is_counted_right(node):
    return node.depot.ledger.used == sum(node.disk.sizes().values())


def test_dead_nodes_do_not_crowd_out_the_living_on_a_narrow_path():
    cluster = Cluster(30, link(1, 0.05))
    share = cluster.scatter(FILES, Order()).id
    kill(cluster.nodes[:13])
    assert cluster.gather(share, cluster.nodes[-1:])[0] == FILES
    assert len(cluster.health(share, cluster.nodes).places) == 17


def test_repair_goes_round_a_new_node_that_cannot_write(caplog):
    cluster = Cluster(5)
    share = cluster.scatter(FILES, Order()).id
    kill(cluster.nodes[:1])
    make_read_only(broken := cluster.add(1)[0])
    repaired = cluster.repair(share)
    assert (repaired.health.missing, repaired.failures, cluster.health(share).missing) == (0, [], 0)
    assert "read-only file system. It takes no new blocks." in caplog.text
    assert is_counted_right(broken)


@pytest.mark.parametrize("spare", [0, 1])
def test_repair_makes_up_for_a_node_that_dies_meanwhile(spare):
    """With a spare node, the one that dies has no new blocks to fail at."""
    cluster = Cluster(6, link(10, 0.02))
    share = cluster.scatter({"a": noise(MIB)}, Order()).id
    kill(cluster.nodes[:1])
    cluster.add(spare)
    cluster.world.at(cluster.world.now + 5, cluster.nodes[1].kill)
    repaired = cluster.repair(share)
    assert (repaired.health.missing, repaired.failures, len(repaired.health.places)) == (0, [], 4 + spare)


def test_two_repairs_at_once_store_each_block_once():
    cluster = Cluster(5)
    share = cluster.scatter(FILES, Order()).id
    kill(cluster.nodes[:1])

    async def both(circle):
        other = type(circle)(circle.crew, cluster.key)
        runs = [circle.crew.start(Repair(cluster.holders(each, share)).run()) for each in (circle, other)]
        return [await run for run in runs]

    assert [(each.health.missing, each.failures) for each in cluster.run(cluster.key, both)] == [(0, [])] * 2
    assert [len(node.depot.ledger.names(".*lot")) for node in cluster.living] == [2] * 4
    assert all(map(is_counted_right, cluster.living))


def test_a_repair_that_leaves_a_level_lost_still_names_its_silent_holders():
    cluster = Cluster(12)
    share = cluster.scatter(FILES, RANKED).id
    kill(away := cluster.nodes[:9])
    assert set(cluster.repair(share).awaited) == {node.address for node in away}
    for node in away:
        node.start()
    assert cluster.gather(share, cluster.nodes[-1:])[0] == FILES


def test_a_small_top_level_is_written_when_the_rest_is_lost_midway():
    cluster, files = Cluster(12, link(200, 0.02)), {"bulk": noise(6 * MIB), "index": b"the index"}
    share = cluster.scatter(files, RANKED).id
    cluster.world.at(cluster.world.now + 0.15, kill, cluster.nodes[:9])
    assert cluster.gather(share)[0] == {"index": files["index"]}


def test_a_node_that_only_gives_errors_is_no_progress():
    cluster = Cluster(3)
    share = cluster.scatter(FILES, Order()).id
    for node in cluster.nodes:
        node.disk.read = refuse
    cluster.world.at(cluster.world.now + 40, pytest.fail, "it never gives up")
    with pytest.raises(NoProgressError):
        cluster.gather(share, timeout=5)


def test_a_node_whose_disk_hangs_is_passed_over():
    cluster = Cluster(5)
    share = cluster.scatter(FILES, Order()).id
    cluster.nodes[0].depot.queue = lambda attendant: None
    assert cluster.health(share).silent == [cluster.nodes[0].address]


@pytest.mark.parametrize("ending", [".record", ".lot"])
@pytest.mark.parametrize("only_the_sync", [False, True])
def test_a_seal_that_fails_leaves_nothing_of_a_new_share(ending, only_the_sync):
    cluster = Cluster(5)
    disk = cluster.nodes[0].disk
    rename = disk.rename

    def failing(old, new):
        if only_the_sync or not new.endswith(ending):
            rename(old, new)
        if new.endswith(ending):
            refuse()

    disk.rename = failing
    assert len(cluster.scatter(FILES, Order()).nodes) == 4
    assert disk.files == {} and is_counted_right(cluster.nodes[0])


def test_a_draft_that_could_not_be_removed_goes_later():
    cluster = Cluster(5)
    disk = cluster.nodes[0].disk
    disk.rename = disk.remove = refuse
    cluster.scatter(FILES, Order())
    del disk.rename, disk.remove
    assert len(cluster.scatter(FILES, Order()).nodes) == 5
    assert not cluster.nodes[0].depot.ledger.names(".*draft") and is_counted_right(cluster.nodes[0])


def test_a_scatter_says_so_if_it_cannot_make_up_for_a_node(caplog):
    cluster = Cluster(5, quota=62_000)
    make_read_only(cluster.nodes[0])
    scattered = cluster.scatter(FILES, Order())
    assert format_id(scattered.id, scattered=True) in caplog.text
    assert "less redundancy than was asked for" in caplog.text
