"""An unexpected exception ends one share, request or discovery method of a real node, and no more."""

import gc
import itertools
import threading
import weakref
from functools import partial
from random import Random

import pytest
import trio

from p2pfountain import FountainError, Node
from p2pfountain.files.target.target import Target
from p2pfountain.node.daemon import control, metrics
from p2pfountain.node.daemon.config import Config
from p2pfountain.node.daemon.daemon import Daemon
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.share_list import ShareList
from p2pfountain.runtime.faults import Part

HERE = "127.0.0.1:0"


def write(folder, name):
    (folder / name).write_bytes(Random(name).randbytes(50_000))
    return folder / name


def fail(*arguments):
    raise ZeroDivisionError("a bug")


def faults_of(node):
    return node._driver.host.runtime.faults.counts


@pytest.mark.parametrize("method", ["prepare", "write", "finish"])
async def test_a_fault_in_a_job_ends_that_fetch_alone(tmp_path, monkeypatch, method):
    async with Node(HERE) as seeder, Node(HERE) as node:
        link, own = (await seeder.seed(write(tmp_path, "a"))).link, await node.seed(write(tmp_path, "b"))
        with monkeypatch.context() as patch, pytest.raises(FountainError, match="ZeroDivisionError: a bug"):
            patch.setattr(Target, method, fail)
            await node.fetch(link, tmp_path / "a2")
        await seeder.fetch(own.link, tmp_path / "b2")
        await node.fetch(link, tmp_path / "a2")
        assert faults_of(node) == {Part.JOB: 1}
    assert (tmp_path / "a2").read_bytes() == (tmp_path / "a").read_bytes()


async def test_a_node_serves_while_more_fetches_resume_than_it_has_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("p2pfountain.node.driver.WORKERS", 2)
    waiting, go_on, prepare, calls = trio.Semaphore(0), threading.Event(), Target.prepare, itertools.count()

    def slowly(target, manifest):
        if next(calls) < 3:
            trio.from_thread.run_sync(waiting.release)
            go_on.wait(60)
        return prepare(target, manifest)

    monkeypatch.setattr(Target, "prepare", slowly)
    async with Node(HERE) as other, Node(HERE) as node, trio.open_nursery() as nursery:
        for name in "abc":
            link = (await other.seed(write(tmp_path, name))).link
            nursery.start_soon(node.fetch, link, tmp_path / f"{name}2")
        try:
            for _ in "abc":
                await waiting.acquire()
            link = (await node.seed(write(tmp_path, "own"))).link
            assert (await other.fetch(link, tmp_path / "own2", timeout=20)).bytes == 50_000
        finally:
            go_on.set()


async def test_a_seeder_goes_on_until_errors_have_ended_its_last_share(tmp_path, caplog):
    async with Node(HERE) as node, Node(HERE) as fetcher:
        _, second = [await node.seed(write(tmp_path, name)) for name in "ab"]
        shares = list(node._driver.host.shares.values())
        shares[0].scope.submit(list, fail, shares[0].scope.fail)
        node._driver.wake()
        await fetcher.fetch(second.link, tmp_path / "b2")
        with trio.move_on_after(0.01):
            await node.serve()
        shares[1].scope.fail(0.0, KeyError())
        with pytest.raises(FountainError, match="KeyError"):
            await node.serve()
    assert any(message.startswith("stopped serving a: unexpected Zero") for message in caplog.messages)


async def test_a_discovery_method_that_fails_is_started_again(tmp_path, monkeypatch):
    class Flaky:
        tried, runs, look_ups = "nowhere", 0, 0

        async def run(self):
            self.runs += 1
            if self.runs == 1:
                fail()
            await trio.sleep_forever()

        async def look_up(self, share_id, found):
            self.look_ups += 1
            if self.look_ups == 1:
                fail()
            while self.runs < 2:  # noqa: ASYNC110
                await trio.sleep(0.001)
            found([("127.0.0.1", seeder._driver.udp.address[1])])

    monkeypatch.setattr("p2pfountain.node.restarting._FIRST_PAUSE", 0.001)
    monkeypatch.setattr("p2pfountain.node.discovery.search.is_elsewhere", lambda address: True)
    async with Node(HERE) as seeder:
        share = await seeder.seed(write(tmp_path, "a"))
        monkeypatch.setattr("p2pfountain.node.node.make_methods", lambda *arguments: [Flaky()])
        async with Node(HERE) as node:
            await node.fetch(share.id, tmp_path / "a2")
            assert faults_of(node) == {Part.DISCOVERY: 2}


@pytest.fixture
async def daemon(tmp_path, nursery, monkeypatch):
    monkeypatch.setattr("p2pfountain.node.daemon.shares.share_list._CHECK_INTERVAL", 0.05)
    ready = trio.Event()
    config = Config(state=tmp_path / "state", directory=tmp_path, listen=HERE)
    daemon = Daemon(None, config, lambda event, **keys: ready.set())
    nursery.start_soon(daemon.run)
    await ready.wait()
    daemon.ask = lambda command, **keys: trio.to_thread.run_sync(
        partial(control.ask, config.state, command, **keys)
    )
    return daemon


async def test_a_fault_in_a_control_request_is_its_answer_and_is_in_the_metrics(daemon, monkeypatch):
    monkeypatch.setattr(ShareList, "remove", fail)
    with pytest.raises(FountainError, match=r"unexpected ZeroDivisionError: a bug .*Please report"):
        await daemon.ask("remove", id="pf1")
    assert (await daemon.ask("status"))["shares"] == []
    assert '\np2pfountain_faults_total{part="request"} 1\n' in daemon._metrics()


async def test_a_fault_in_the_metrics_is_a_server_error(daemon):
    reply = await metrics.answer(fail, daemon._node.faults, b"GET /metrics HTTP/1.1")
    assert reply.startswith(b"HTTP/1.1 500 ")


async def test_a_fault_in_a_reload_keeps_the_old_settings(daemon):
    await daemon._reload()  # It has nowhere to load from.
    assert "\np2pfountain_config_last_reload_successful 0\n" in daemon._metrics()
    assert daemon._node.faults.counts == {Part.REQUEST: 1}


async def test_a_fault_in_a_share_fails_that_share_until_it_is_tried_again(daemon, tmp_path, monkeypatch):
    await daemon.ask("add", path=str(write(tmp_path, "a")))
    with monkeypatch.context() as patch:
        patch.setattr(DaemonNode, "serve_source", fail)
        share = (await daemon.ask("add", path=str(write(tmp_path, "b"))))["share"]
    assert (share["state"], "ZeroDivisionError" in share["error"]) == ("failed", True)
    with trio.fail_after(60):
        while [share["state"] for share in (await daemon.ask("status"))["shares"]] != ["seeding"] * 2:  # noqa: ASYNC110
            await trio.sleep(0.05)


async def test_a_removed_share_is_freed_although_the_node_is_idle(daemon, tmp_path):
    gc.disable()
    try:
        added = (await daemon.ask("add", path=str(write(tmp_path, "a"))))["share"]
        (share,) = map(weakref.ref, daemon._node.host.shares.values())
        await daemon.ask("remove", id=added["id"])
        with trio.fail_after(60):
            while share():  # noqa: ASYNC110
                await trio.sleep(0.05)
    finally:
        gc.enable()
