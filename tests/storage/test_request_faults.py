"""An unexpected exception ends one storage request, session or operation, and frees what that held."""

import pytest
from one_node import READ, RECORD, SHARE, OneNode, never_takes
from stored import Cluster, is_idle, noise

from p2pfountain.errors import NoProgressError
from p2pfountain.runtime.faults import Faults, Part
from p2pfountain.sim.network.world import Machine
from p2pfountain.sim.storage.folders import MemoryDestination
from p2pfountain.storage.scatter.gather import Gather
from p2pfountain.storage.scatter.reader import Reader
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.server import scheduler
from p2pfountain.storage.server.connection import Connection
from p2pfountain.wire.closing import CloseReason


def bug(*arguments):
    raise ZeroDivisionError("a bug")


def once(monkeypatch, owner, name):
    """Make the next call of a method raise."""
    original = getattr(owner, name)

    def failing(*arguments):
        monkeypatch.setattr(owner, name, original)
        bug()

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("on_offer", Part.SESSION),
        ("accept_offer", Part.REQUEST),
        ("on_received", Part.SESSION),
        ("_answer", Part.REQUEST),
        ("_finish", Part.REQUEST),
        ("put", Part.JOB),
    ],
)
def test_a_fault_in_a_request_ends_its_session_alone_and_frees_what_it_held(monkeypatch, name, part):
    cluster = OneNode(faults=(faults := Faults()))
    failing, other = cluster.stay(cluster.key, 2)
    cluster.send(failing, "open", 2, 4992, 8, b"\1", 0)
    cluster.wait(1)
    assert cluster.server.quota.names(".*draft")
    once(monkeypatch, cluster.server.store if name == "put" else Connection, name)
    (asked,) = cluster.send(failing, "put", 0, body=bytes(5000))
    cluster.wait(1)
    assert asked.error and failing.session.closed.reason is CloseReason.INTERNAL_ERROR
    (read,) = cluster.send(other, *READ)
    cluster.wait(1)
    assert read.result() == RECORD and faults.counts == {part: 1}
    cluster.leave([other])
    assert is_idle(cluster.node) and cluster.server.quota.used == sum(cluster.node.disk.sizes().values())


def test_a_fault_in_a_read_fails_that_request_alone(monkeypatch):
    cluster = OneNode(faults=(faults := Faults()))
    (remote,) = cluster.stay(SHARE)
    once(monkeypatch, cluster.server.store, "record")
    first, second = cluster.send(remote, *READ, count=2)
    cluster.wait(1)
    assert "unexpected ZeroDivisionError" in str(first.error) and second.result() == RECORD
    assert faults.counts == {Part.JOB: 1}


def test_a_fault_while_a_session_closes_still_frees_what_it_held(monkeypatch):
    cluster = OneNode(faults=(faults := Faults()))
    (remote,) = cluster.stay(cluster.key)
    never_takes(remote)
    cluster.send(remote, "open", 2, 4992, 8, b"\1", 0)
    cluster.send(remote, *READ, count=3)
    cluster.wait(1)
    once(monkeypatch, Connection, "on_closed")
    cluster.leave([remote])
    assert is_idle(cluster.node) and faults.counts == {Part.SESSION: 1}


def test_the_server_outlives_a_fault_in_its_scheduler(monkeypatch):
    cluster = OneNode(faults=(faults := Faults()))
    once(monkeypatch, scheduler.Scheduler, "poll")
    with pytest.raises(NoProgressError, match="internal error"):
        cluster.ask(SHARE, *READ)
    assert cluster.ask(SHARE, *READ) == RECORD and faults.counts == {Part.REQUEST: 1}


@pytest.mark.parametrize(("name", "part"), [("_collect", Part.REQUEST), ("_decode", Part.JOB)])
def test_a_fault_in_an_operation_ends_no_other_on_the_same_client(request, monkeypatch, name, part):
    cluster, files = Cluster(3), {"a": noise(50_000)}
    share = cluster.scatter(files, ScatterOptions()).id
    machine = Machine(cluster.world, cluster.new_address(), cluster.shape, faults=(faults := Faults()))
    once(monkeypatch, Reader, name)
    ended = []
    for _ in range(2):
        pool = cluster.pool_on(machine, share)
        job = Gather(cluster.holders(pool, share), MemoryDestination)
        ended.append((pool.tasks.start(job.run()), job.target))
        request.addfinalizer(pool.tasks.close)
    machine.wake()
    cluster.world.run(cluster.world.now + 5)
    (failed,) = [promise.error for promise, _ in ended if promise.error]
    assert "unexpected ZeroDivisionError" in str(failed) and faults.counts == {part: 1}
    assert [target.files for promise, target in ended if not promise.error] == [files]
