"""Failing disks, narrow paths and commands that overlap, on the virtual network."""

import pytest
from stored import Cluster, kill, noise, shard_file_of
from virtual import MIB, link

from p2pfountain.errors import NoProgressError, StorageError
from p2pfountain.formats.link import format_id
from p2pfountain.storage.scatter.repair import Repair
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.server.shard_file import HEADER_SIZE
from p2pfountain.wire.closing import CloseReason

FILES = {"bulk": noise(90_000), "index": noise(10_000)}
RANKED = ScatterOptions("plc", 2, ["index"])


def refuse(*arguments):
    raise StorageError("read-only file system.")


def make_read_only(node):
    node.disk.write = node.disk.rename = node.disk.remove = refuse


def is_counted_right(node):
    return node.server.quota.used == sum(node.disk.sizes().values())


def test_dead_nodes_do_not_crowd_out_the_living_on_a_narrow_path():
    cluster = Cluster(30, link(1, 0.05))
    share = cluster.scatter(FILES, ScatterOptions()).id
    kill(cluster.nodes[:13])
    assert cluster.gather(share, cluster.nodes[-1:])[0] == FILES
    assert len(cluster.health(share, cluster.nodes).shards) == 17


def test_repair_goes_round_a_new_node_that_cannot_write(caplog):
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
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
    share = cluster.scatter({"a": noise(MIB)}, ScatterOptions()).id
    kill(cluster.nodes[:1])
    cluster.add(spare)
    cluster.world.at(cluster.world.now + 5, cluster.nodes[1].kill)
    repaired = cluster.repair(share)
    assert (repaired.health.missing, repaired.failures, len(repaired.health.shards)) == (0, [], 4 + spare)


def test_two_repairs_at_once_store_each_block_once():
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
    kill(cluster.nodes[:1])

    async def both(pool):
        other = type(pool)(cluster.client.host.endpoint, pool.tasks, cluster.key)
        runs = [pool.tasks.start(Repair(cluster.holders(each, share)).run()) for each in (pool, other)]
        return [await run for run in runs]

    assert [(each.health.missing, each.failures) for each in cluster.run(cluster.key, both)] == [(0, [])] * 2
    assert [len(node.server.quota.names(".*lot")) for node in cluster.living] == [2] * 4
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
    share = cluster.scatter(FILES, ScatterOptions()).id
    for node in cluster.nodes:
        node.disk.read = refuse
    cluster.world.at(cluster.world.now + 40, pytest.fail, "it never gives up")
    with pytest.raises(NoProgressError):
        cluster.gather(share, timeout=5)


def test_a_node_whose_disk_hangs_is_passed_over():
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
    cluster.nodes[0].machine.host.runtime.jobs.submit = lambda job: None
    assert cluster.health(share).silent == [cluster.nodes[0].address]


@pytest.mark.parametrize("ending", [".record", ".lot"])
@pytest.mark.parametrize("only_the_sync", [False, True])
def test_a_commit_that_fails_leaves_nothing_of_a_new_share(ending, only_the_sync):
    cluster = Cluster(5)
    disk = cluster.nodes[0].disk
    rename = disk.rename

    def failing(old, new):
        if only_the_sync or not new.endswith(ending):
            rename(old, new)
        if new.endswith(ending):
            refuse()

    disk.rename = failing
    assert len(cluster.scatter(FILES, ScatterOptions()).nodes) == 4
    assert disk.files == {} and is_counted_right(cluster.nodes[0])


def test_a_draft_that_could_not_be_removed_goes_later():
    cluster = Cluster(5)
    disk = cluster.nodes[0].disk
    disk.rename = disk.remove = refuse
    cluster.scatter(FILES, ScatterOptions())
    del disk.rename, disk.remove
    assert len(cluster.scatter(FILES, ScatterOptions()).nodes) == 5
    assert not cluster.nodes[0].server.quota.names(".*draft") and is_counted_right(cluster.nodes[0])


def test_a_scatter_says_so_if_it_cannot_make_up_for_a_node(caplog):
    cluster = Cluster(5, quota=62_000)
    make_read_only(cluster.nodes[0])
    scattered = cluster.scatter(FILES, ScatterOptions())
    assert format_id(scattered.id, scattered=True) in caplog.text
    assert "less redundancy than was asked for" in caplog.text


def leave_again_and_again(cluster, node):
    for connection in node.server.link_tier.connections:
        connection.session.close(CloseReason.LEAVING)
    node.machine.wake()
    cluster.world.at(cluster.world.now + 1, leave_again_and_again, cluster, node)


@pytest.mark.parametrize("corrupt", [False, True])
def test_a_node_that_keeps_leaving_does_not_keep_a_hopeless_fetch_alive(corrupt):
    cluster = Cluster(5)
    share = cluster.scatter(FILES, ScatterOptions()).id
    kill(cluster.nodes[3 if corrupt else 1 :])
    if corrupt:
        _, data = shard_file_of(cluster.nodes[0])
        data[HEADER_SIZE:] = noise(len(data) - HEADER_SIZE)
    leave_again_and_again(cluster, cluster.nodes[0])
    cluster.world.at(cluster.world.now + 200, pytest.fail, "it never gives up")
    with pytest.raises(NoProgressError):
        cluster.gather(share, timeout=20)


def test_a_node_that_has_left_many_times_counts_again_once_data_is_verified():
    cluster = Cluster(1)

    async def task(pool):
        counts = []
        for _ in range(10):
            remote = await pool.connect(cluster.nodes[0].address)
            await remote.ask(bytes, "slots", bytes(16))
            remote.session.close(CloseReason.LEAVING)
            counts.append(pool.progress)
        pool.confirm_progress()
        await (await pool.connect(cluster.nodes[0].address)).ask(bytes, "slots", bytes(16))
        return counts, pool.progress

    assert cluster.run(cluster.key, task) == ([1, 2, 3] + [4] * 7, 11)


def test_a_false_record_is_read_once_and_is_no_progress():
    cluster = Cluster(3)
    share, asked = cluster.scatter(FILES, ScatterOptions()).id, []
    kill(cluster.nodes[1:])
    cluster.nodes[0].server.store.record = lambda *arguments: asked.append(arguments) or noise(5000)
    cluster.world.at(cluster.world.now + 100, pytest.fail, "it never gives up")
    with pytest.raises(NoProgressError):
        cluster.gather(share, cluster.nodes, timeout=20)
    assert len(asked) == 1
