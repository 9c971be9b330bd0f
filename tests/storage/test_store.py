"""A node's side: who may do what, and what a crash leaves."""

import os

import pytest
from stored import Cluster, is_idle, noise
from virtual import link

from p2pfountain.errors import InputError, NoProgressError, StorageError
from p2pfountain.files.disk import FolderDisk
from p2pfountain.sim.network.memory import MemoryDisk
from p2pfountain.storage.rpc.remote import no_body
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.server import scheduler
from p2pfountain.storage.server.folding import Deposit, Fold, Folded
from p2pfountain.storage.server.quota import Quota
from p2pfountain.storage.server.requests import Requests
from p2pfountain.storage.server.shard_file import ShardFile
from p2pfountain.storage.server.shard_store import Label, ShardStore, id_of
from p2pfountain.storage.server.slots import SlotStore
from p2pfountain.wire.fields import pack

FILES = {"a": noise(100_000)}


def ask(cluster, secret, *head, body=b""):
    async def task(pool):
        return await (await pool.connect(cluster.nodes[0].address)).ask(bytes, *head, body=body)

    return cluster.run(secret, task)


def test_a_link_reads_its_own_share_and_changes_nothing():
    cluster = Cluster(3)
    share, other = (cluster.scatter(FILES, ScatterOptions()).id for _ in range(2))
    before = cluster.disks()
    assert id_of(ask(cluster, share, "record", share, 0)) == share
    for head in [
        ("discard", share),
        ("mend", share, 0, b"\1"),
        ("open", 1, 1, 8, b"\1", 0),
        ("seal", share),
        ("slots", bytes(16)),
    ]:
        with pytest.raises(InputError, match="needs the cluster key"):
            ask(cluster, share, *head)
    with pytest.raises(NoProgressError, match="another share"):
        ask(cluster, share, "record", other, 0)
    with pytest.raises(NoProgressError, match="protocol error"):
        ask(cluster, share, "list", share, body=bytes(5000))
    with pytest.raises(InputError, match="does not know that request"):
        ask(cluster, cluster.key, "teleport")
    assert cluster.disks() == before


def test_a_long_body_crosses_streams_and_loss():
    cluster, record = Cluster(1, link(1000, 0.004, loss=0.03)), noise(11 << 20)
    ask(cluster, cluster.key, "seal", id_of(record), body=pack([record, Label().encode()]))
    assert cluster.nodes[0].disk.files[f"{id_of(record).hex()}.record"] == record


def test_more_requests_than_it_works_on_at_once_are_all_answered(monkeypatch):
    monkeypatch.setattr(scheduler, "MOST_ACTIVE", 2)
    cluster = Cluster(3)
    share = cluster.scatter(FILES, ScatterOptions()).id

    async def task(pool):
        node = await pool.connect(cluster.nodes[0].address)
        return [await promise for promise in [node.ask(no_body, "record", share, 0) for _ in range(100)]]

    assert len(cluster.run(share, task)) == 100 and is_idle(cluster.nodes[0])


class Crash(BaseException):
    pass


class FailingDisk(MemoryDisk):
    """Its change number `at` is torn, and then raises `kind`."""

    at, kind = -1, Crash

    def _count(self, tear=lambda: None):
        self.at -= 1
        if self.at == -1:
            tear()
            raise self.kind("no space left")

    def write(self, name, offset, data):
        self._count(lambda: MemoryDisk.write(self, name, offset, data[: len(data) // 2]))
        super().write(name, offset, data)

    def rename(self, old, new):
        self._count()
        super().rename(old, new)

    def remove(self, name):
        self._count()
        super().remove(name)


def life(quota, acknowledged):
    store, slots, shard_file = ShardStore(quota), SlotStore(quota), ShardFile(2, 10, 8, 0b101)
    for record in (b"first", b"second"):
        draft = store.open(shard_file, 500)
        for stripe in range(2):
            store.put(draft, stripe, noise(36, stripe))
        store.commit(id_of(record), draft, record, Label(b"name"))
        acknowledged.append(record)
    for producer in "ab":
        slots.fold(bytes(16), 1, 4, Fold(Deposit(producer, b"x", 4, 1), {0: b"\1"}), noise(4, producer))
        acknowledged.append(producer)
    acknowledged.remove(b"first")
    store.discard(id_of(b"first"))


@pytest.mark.parametrize("kind", [Crash, StorageError])
def test_a_failure_at_any_step_keeps_what_was_acknowledged_and_nothing_torn(kind):
    steps = FailingDisk()
    life(Quota(steps, 1 << 20), [])
    for at in range(-1 - steps.at):
        disk, acknowledged = FailingDisk(), []
        disk.at, disk.kind = at, kind
        with pytest.raises(kind):
            life(Quota(disk, 1 << 20), acknowledged)
        store, slots = ShardStore(quota := Quota(disk, 1 << 20)), SlotStore(quota)
        assert quota.used == sum(disk.sizes().values()) and not quota.names(".*draft")
        for record in (b"first", b"second"):
            if store.shards(share := id_of(record)) or record in acknowledged:
                assert store.has_record(share) and [store.read(share, n, 0b101) for n in (0, 1)] == [
                    noise(36, 0),
                    noise(36, 1),
                ]
        folded = Folded.decode(body) if (body := slots.read(bytes(16), 1)) else Folded(4, {0: bytes(4)})
        assert list(folded.folds) == [name for name in acknowledged if name in ("a", "b")]
        total = 0
        for producer in folded.folds:
            total ^= int.from_bytes(noise(4, producer))
        assert folded.blocks == {0: total.to_bytes(4)}


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it needs the names of descriptors")
def test_each_change_to_the_real_disk_is_synced_before_it_returns(tmp_path, monkeypatch):
    disk, synced = FolderDisk(tmp_path / "stored"), []
    for call in ("fsync", "fdatasync"):
        monkeypatch.setattr(
            os, call, lambda fd: synced.append(os.path.basename(os.readlink(f"/proc/self/fd/{fd}")))
        )
    disk.write("0.draft", 3, b"abc")
    disk.rename("0.draft", "kept")
    assert (disk.read("kept", 2, 99), disk.sizes(), synced) == (b"\0abc", {"kept": 6}, ["0.draft", "stored"])
    disk.remove("kept")
    assert (disk.read("kept", 0, 9), synced[2:]) == (b"", ["stored"])


def test_a_piece_that_waited_behind_an_open_does_not_bring_the_old_draft_back():
    quota = Quota(disk := MemoryDisk(), 1 << 20)
    requests, body = Requests(ShardStore(quota), SlotStore(quota), None), memoryview(bytes(18))
    requests.prepare(["open", 1, 10, 8, b"\1", 0], body).work()
    drop, put = (requests.prepare(head, body).work for head in (["open", 0, 0, 0, b"", 0], ["put", 0]))
    drop()
    with pytest.raises(InputError, match="no shard file is open"):
        put()
    assert (disk.files, quota.used) == ({}, 0)
