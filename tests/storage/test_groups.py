"""Stripes in groups, on the virtual network."""

import pytest
from stored import Cluster, kill, noise
from virtual import link

from p2pfountain.errors import StorageError
from p2pfountain.storage.scatter import gather, scatter, shape
from p2pfountain.storage.scatter.groups import in_groups
from p2pfountain.storage.scatter.scatter import ScatterOptions

FAST = 1000.0
FILES = {"bulk": noise(1_900_000), "index": noise(100_000)}


class Steps:
    """Moves 100 stripes of one byte, and notes how."""

    def __init__(self, seconds, failing=None):
        self._seconds, self._failing = seconds, failing
        self.groups, self.moving, self.most = [], 0, 0

    def run(self, lanes):
        cluster = Cluster(0)
        cluster.run(cluster.key, lambda pool: self._move(pool.tasks, lanes))
        return [len(group) for group in self.groups]

    async def _move(self, tasks, lanes):
        async def step(group):
            self.groups.append(group)
            self.moving += len(group)
            self.most = max(self.most, self.moving)
            await tasks.sleep(0 if self._failing in group else self._seconds(group[0]))
            self.moving -= len(group)
            if self._failing in group:
                raise StorageError("the disk is full.")
            return len(group)

        await in_groups(tasks, range(100), step, lanes, FAST)


@pytest.mark.parametrize(
    ("seconds", "lanes", "size", "most"), [(0.1, 8, 1, 8), (0.001, 8, 4, 12), (0.001, 3, 1, 3), (0, 1, 1, 1)]
)
def test_only_fast_stripes_go_in_groups(seconds, lanes, size, most):
    steps = Steps(lambda stripe: seconds)
    assert (max(steps.run(lanes)), steps.most) == (size, most)
    assert [stripe for group in steps.groups for stripe in group] == list(range(100))


def test_groups_end_when_the_stripes_slow_down():
    sizes = Steps(lambda stripe: 0.001 if stripe < 40 else 1).run(8)
    assert 4 in sizes and set(sizes[-30:]) == {1}


def test_after_a_failure_none_begins_and_the_others_are_waited_for():
    steps = Steps(lambda stripe: 0.1, failing=2)
    with pytest.raises(StorageError):
        steps.run(8)
    assert (len(steps.groups), steps.moving) == (8, 0)


@pytest.fixture
def many_small_stripes(monkeypatch):
    monkeypatch.setattr(shape, "SEGMENT_SIZE", 1 << 16)
    monkeypatch.setattr(scatter, "_FAST", 0)
    monkeypatch.setattr(gather, "_FAST", 0)


@pytest.mark.parametrize("options", [ScatterOptions(), ScatterOptions("plc", 2, ["index"])])
def test_groups_outlast_nodes_that_die_midway(many_small_stripes, options):
    cluster = Cluster(10, link(20, 0.01))
    cluster.world.at(cluster.world.now + 1, kill, cluster.nodes[:1])
    scattered = cluster.scatter(FILES, options)
    assert scattered.record.shape.stripes > 24 and len(scattered.nodes) == 9
    cluster.world.at(cluster.world.now + 0.5, kill, cluster.nodes[1:3])
    assert cluster.gather(scattered.id)[0] == FILES and len(cluster.living) == 7
    assert not any(cluster.health(scattered.id).damaged.values())
