"""No client keeps another waiting for long, however it behaves, and slow ones are still served."""

import math

import pytest
from one_node import READ, RECORD, SHARE, OneNode, commit_body, never_takes
from stored import Cluster, is_idle, noise
from virtual import MIB, link

from p2pfountain.errors import StorageError
from p2pfountain.formats.manifest import MAX_SEGMENTS
from p2pfountain.kernels.packets import ENCODED
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.storage.rpc.channel import MOST_OFFERS
from p2pfountain.storage.scatter.scatter import ScatterOptions
from p2pfountain.storage.server import connection, scheduler, server, uploads
from p2pfountain.storage.server.connection import MOST_ACTIVE_FOR_ONE
from p2pfountain.storage.server.scheduler import MOST_ACTIVE, TIME_SLICE
from p2pfountain.storage.server.shard_store import id_of
from p2pfountain.storage.server.uploads import UPLOAD_PATIENCE
from p2pfountain.wire.closing import CloseReason
from p2pfountain.wire.fields import pack

FILLING = MOST_ACTIVE // MOST_ACTIVE_FOR_ONE  # sessions that can hold every permit
PROMPT = 0.2  # seconds for a call and a read on an idle node, with some to spare
TRICKLE = link(0.05, 0.01)


def never_acknowledges(remote):
    """Its control packets flow, so its session lives, but no data packet reaches it."""
    receive = remote.machine.receive
    remote.machine.receive = lambda source, data: data[0] == ENCODED or receive(source, data)


def trickles(remote):
    """It is honest, on a link that `hog` makes narrow."""


def hog(cluster, secret, behave, count=FILLING, requests=2 * MOST_ACTIVE_FOR_ONE):
    remotes = [cluster.stay(secret, shape=TRICKLE if behave is trickles else None)[0] for _ in range(count)]
    for remote in remotes:
        behave(remote)
        cluster.send(remote, *READ, count=requests)
    cluster.wait(0.5)
    return remotes


def answer_bytes(tier):
    answers = [request.answer for each in tier.connections for request in each._active.values()]
    return sum(len(answer.data) for answer in answers if answer and answer.data)


@pytest.mark.parametrize("behave", [never_takes, never_acknowledges, trickles])
def test_link_holders_that_hold_every_permit_do_not_delay_the_cluster_key(behave):
    cluster = OneNode()
    hog(cluster, SHARE, behave)
    assert cluster.server.link_tier.shared.scheduler.active == MOST_ACTIVE
    assert cluster.ask(cluster.key, "slots", bytes(16)) == pack([]) and cluster.seconds < 0.05
    assert cluster.ask(cluster.key, *READ) == RECORD


@pytest.mark.parametrize("behave", [never_acknowledges, trickles])
def test_link_holders_that_fill_the_send_window_do_not_slow_the_cluster_key(behave):
    cluster = OneNode()
    hog(cluster, SHARE, behave, count=MOST_ACTIVE)
    for _ in range(2):
        assert cluster.ask(cluster.key, *READ) == RECORD and cluster.seconds < PROMPT


@pytest.mark.parametrize("behave", [never_takes, never_acknowledges, trickles])
@pytest.mark.parametrize("with_key", [False, True])
def test_readers_that_hold_every_permit_delay_another_by_a_slice(behave, with_key):
    cluster = OneNode()
    secret, tier = (cluster.key, cluster.server.key_tier) if with_key else (SHARE, cluster.server.link_tier)
    remotes = hog(cluster, secret, behave, count=2 * FILLING)
    for _ in range(3):
        assert cluster.ask(secret, "list", SHARE) and cluster.seconds < TIME_SLICE + PROMPT
        assert cluster.ask(secret, *READ) == RECORD
        assert answer_bytes(tier) <= MOST_ACTIVE * len(RECORD)
    assert all(remote.alive for remote in remotes)
    cluster.leave(remotes)
    assert is_idle(cluster.node)


def test_the_jobs_of_link_holders_leave_a_worker_for_the_cluster_key():
    cluster = OneNode(job_time=lambda job: 1.0, workers=2)
    for remote in cluster.stay(SHARE, 40):
        cluster.send(remote, *READ, count=4)
    cluster.wait(0.5)
    assert cluster.ask(cluster.key, *READ) == RECORD and cluster.seconds < 1 + PROMPT


def test_many_sessions_of_one_host_get_no_more_turns_than_one():
    cluster = OneNode()
    for remote in cluster.stay(SHARE, 100):
        never_takes(remote)
        cluster.send(remote, *READ, count=MOST_ACTIVE_FOR_ONE)
    cluster.wait(0.5)
    assert cluster.ask(SHARE, *READ) == RECORD and cluster.seconds < TIME_SLICE + PROMPT


def test_sessions_past_the_limit_displace_those_of_the_host_that_has_most(monkeypatch):
    monkeypatch.setattr(server, "MOST_LINK_SESSIONS", 10)
    cluster = OneNode()
    (honest,), (owner,) = cluster.stay(SHARE), cluster.stay(cluster.key)
    many = cluster.stay(SHARE, 30)
    assert len(cluster.server.link_tier.connections) == 10 and honest.alive and owner.alive
    assert {remote.session.closed.reason for remote in many if not remote.alive} == {CloseReason.FULL}
    assert cluster.ask(SHARE, *READ) == RECORD and cluster.seconds < PROMPT


@pytest.mark.parametrize("loss", [0, 0.1])
def test_slow_readers_whose_answers_are_dropped_from_memory_still_get_them(monkeypatch, loss):
    monkeypatch.setattr(scheduler, "MOST_ACTIVE", 2)
    cluster = OneNode()
    remotes = [cluster.stay(SHARE, shape=link(0.5, 0.05, loss=loss))[0] for _ in range(3)]
    asked = [promise for remote in remotes for promise in cluster.send(remote, *READ, count=10)]
    cluster.wait(200)
    assert [promise.done and promise.result() for promise in asked] == [RECORD] * 30
    assert cluster.server.link_tier.shared.scheduler.active == 0


def test_a_reader_with_room_for_one_answer_at_a_time_is_not_deadlocked(monkeypatch):
    """Its later answers must not use up its permits while it waits for an earlier one that was dropped."""
    monkeypatch.setattr("p2pfountain.storage.rpc.remote.RECEIVE_ROOM", 1)
    cluster = OneNode()
    (slow,) = cluster.stay(SHARE, shape=link(0.4, 0.01))
    asked = cluster.send(slow, *READ, count=12)
    hog(cluster, SHARE, never_takes)
    cluster.wait(100)
    assert [promise.done and promise.result() for promise in asked] == [RECORD] * 12


def test_an_answer_that_changed_after_it_was_dropped_ends_its_session(monkeypatch):
    monkeypatch.setattr(scheduler, "MOST_ACTIVE", 1)
    cluster = OneNode()
    (slow,) = cluster.stay(SHARE, shape=TRICKLE)
    (asked,) = cluster.send(slow, *READ)
    cluster.wait(1)
    (served,) = cluster.server.link_tier.connections
    del cluster.node.disk.files[f"{SHARE.hex()}.record"][-1]
    cluster.ask(SHARE, *READ)
    cluster.wait(20)
    assert "the data changed" in served.session.closed.detail
    assert asked.error and is_idle(cluster.node)


def never_sends(remote):
    remote.start_sending = lambda body: None


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(uploads, "UPLOAD_MEMORY", 2 * MIB)
    monkeypatch.setattr(connection, "RECEIVE_ROOM", MIB)


def start_upload(cluster, behave, size=MIB - 100, seed=0):
    (remote,) = cluster.stay(cluster.key, shape=TRICKLE if behave is trickles else None)
    behave(remote)
    record = noise(size, seed)
    return remote, *cluster.send(remote, "seal", id_of(record), body=commit_body(record))


@pytest.mark.parametrize("behave", [never_sends, trickles])
def test_uploads_that_fill_the_memory_make_way_after_a_while(small_memory, behave):
    cluster = OneNode()
    remotes = [start_upload(cluster, behave, seed=seed)[0] for seed in range(6)]
    assert cluster.ask(cluster.key, *READ) == RECORD and cluster.seconds < PROMPT
    assert 0 < cluster.server.key_tier.shared.uploads.used <= 2 * MIB
    cluster.upload(noise(50_000))
    assert cluster.seconds < 5 * UPLOAD_PATIENCE
    assert remotes[0].session.closed.reason is CloseReason.TOO_SLOW
    cluster.leave(remotes)
    assert is_idle(cluster.node)


def test_a_stalled_upload_is_closed_before_a_slow_one(small_memory):
    cluster = OneNode()
    (_, slow), (_, stalled) = start_upload(cluster, trickles), start_upload(cluster, never_sends, seed=1)
    cluster.wait(100)
    assert not slow.done and not stalled.done  # nobody waits yet
    cluster.upload(noise(50_000))
    assert cluster.seconds < UPLOAD_PATIENCE + 1
    cluster.wait(300)
    assert (slow.done, slow.error) == (True, None) and "too slow" in str(stalled.error)


def test_small_uploads_that_pass_a_large_one_do_not_keep_it_waiting(small_memory):
    cluster = OneNode()
    stalled, large = cluster.stay(cluster.key, 2)
    never_sends(stalled)
    cluster.send(stalled, "put", 0, body=bytes(MIB + 100))
    cluster.wait(1)
    (asked,) = cluster.send(large, "seal", id_of(noise(MIB)), body=commit_body(noise(MIB)))
    for seed in range(8):
        cluster.upload(noise(5000, seed))
    assert (asked.done, asked.error) == (True, None)


def test_bodies_that_wait_for_the_disk_count_against_the_memory(small_memory):
    cluster = OneNode(job_time=lambda job: 1.0)
    (remote,) = cluster.stay(cluster.key)
    asked = cluster.send(remote, "seal", SHARE, body=commit_body(RECORD), count=20)
    cluster.wait(3)
    assert remote.packets_out * BLOCK_SIZE < MIB + 4 * len(RECORD)
    cluster.wait(30)
    assert all(promise.done and not promise.error for promise in asked)


def test_a_draft_that_is_never_written_gives_its_quota_back(monkeypatch):
    monkeypatch.setattr(connection, "DRAFT_PATIENCE", 60)
    cluster = OneNode(quota=MIB)
    (remote,) = cluster.stay(cluster.key)
    cluster.send(remote, "open", 800, 992, 8, b"\1", 0)
    cluster.wait(50)
    with pytest.raises(StorageError, match="is full"):
        cluster.upload(noise(100_000))
    cluster.send(remote, "put", 0, body=bytes(1000))
    cluster.wait(50)
    assert remote.alive
    cluster.wait(20)
    assert remote.session.closed.reason is CloseReason.IDLE and is_idle(cluster.node)
    cluster.upload(noise(100_000))


def test_a_number_that_is_offered_twice_ends_the_session_and_leaks_nothing():
    cluster = OneNode()
    (remote,) = cluster.stay(cluster.key)
    for _ in range(2):
        remote.session.send(pack(["parcel", 7, ["put", 0], 5000]))
    remote.machine.wake()
    cluster.wait(1)
    assert remote.session.closed.reason is CloseReason.PROTOCOL_ERROR and is_idle(cluster.node)


@pytest.mark.parametrize(
    ("with_key", "head", "size", "count"),
    [
        pytest.param(False, READ, 0, 2 * MOST_OFFERS, id="waiting requests"),
        pytest.param(False, READ, 5000, 1, id="a body under a link"),
        pytest.param(True, ("put", 0), 5000, MOST_OFFERS + 1, id="unsent bodies"),
        pytest.param(True, ("open", MAX_SEGMENTS + 1, 1, 0, b"\1", 0), 0, 1, id="stripes of a draft"),
    ],
)
def test_a_client_that_would_grow_a_table_past_its_limit_loses_its_session(with_key, head, size, count):
    cluster = OneNode()
    (remote,) = cluster.stay(cluster.key if with_key else SHARE)
    never_takes(remote)
    never_sends(remote)
    cluster.send(remote, *head, body=bytes(size), count=count)
    cluster.wait(2)
    assert not remote.alive and remote.session.closed.reason is CloseReason.PROTOCOL_ERROR
    assert is_idle(cluster.node)


def test_a_node_keeps_no_trace_of_past_clients_and_shares():
    cluster = Cluster(3)

    async def list_unknown_shares(pool):
        remote = await pool.connect(cluster.nodes[0].address)
        for seed in range(5):
            await remote.ask(bytes, "list", noise(32, seed))

    for seed in range(5):
        share = cluster.scatter({"a": noise(50_000, seed)}, ScatterOptions()).id
        cluster.gather(share)

        async def discard(pool, share=share):
            for node in cluster.nodes:
                await (await pool.connect(node.address)).ask(bytes, "discard", share)

        cluster.run(cluster.key, discard)
    cluster.run(cluster.key, list_unknown_shares)
    for node in cluster.nodes:
        stored, runtime = node.server, node.machine.host.runtime
        assert is_idle(node) and runtime.deadline() == math.inf and len(stored._acceptors) == 1
        assert not (stored.store._files or stored.quota.names(".*"))
        for shared in (stored.key_tier.shared, stored.link_tier.shared):
            assert not (shared.scheduler._held or shared.uploads._held or shared.uploads._by_host)
