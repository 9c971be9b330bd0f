"""Lingering and liars, on real loopback sockets."""

import contextlib
import math
from random import Random

import pytest
import trio

from p2pfountain import Node
from p2pfountain.sim.swarm.liars import make_liar
from p2pfountain.sim.swarm.scenario import Lie
from p2pfountain.swarm.peers.neighbours import Neighbours

HERE = "127.0.0.1:0"
DATA = Random(7).randbytes(400_000)


@pytest.fixture
def original(tmp_path):
    (tmp_path / "original").write_bytes(DATA)
    return tmp_path / "original"


@contextlib.asynccontextmanager
async def chain(original, monkeypatch, upload_limit):
    """A node that has just finished, and is the only source of a fetch to "last"."""
    monkeypatch.setattr(Neighbours, "learn", lambda *arguments: None)
    async with (
        Node(HERE, upload_limit=600_000) as seeder,
        Node(HERE, upload_limit=upload_limit) as middle,
        Node(HERE) as last,
        trio.open_nursery() as nursery,
    ):
        share, begun, done = await seeder.seed(original), trio.Event(), trio.Event()

        async def follow():
            await begun.wait()
            await last.fetch(share.id, original.with_name("last"), peers=middle.addresses)
            done.set()

        nursery.start_soon(follow)
        await middle.fetch(share.link, original.with_name("middle"), progress=lambda progress: begun.set())
        with trio.fail_after(30):
            yield middle, done
        nursery.cancel_scope.cancel()


async def test_a_finished_fetch_stays_until_its_neighbour_is_done(original, monkeypatch):
    monkeypatch.setattr("p2pfountain.node.shares.LINGER", math.inf)
    async with chain(original, monkeypatch, 250_000) as (middle, done):
        assert not done.is_set()
        await middle.linger()
        assert not middle._driver.host.shares
        await done.wait()
    assert original.with_name("last").read_bytes() == DATA


async def test_it_stays_no_longer_than_the_bound(original, monkeypatch):
    monkeypatch.setattr("p2pfountain.node.shares.LINGER", 0.5)
    async with chain(original, monkeypatch, 20_000) as (middle, done):
        assert middle._driver.host.shares
        await middle.linger()
        assert not middle._driver.host.shares and not done.is_set()


async def test_it_leaves_at_once_when_nobody_needs_it(original):
    async with Node(HERE) as seeder, Node(HERE) as fetcher:
        await fetcher.fetch((await seeder.seed(original)).link, original.with_name("copy"))
        assert not fetcher._driver.host.shares and not fetcher._shares.lingering


@pytest.mark.parametrize(("liars", "silent"), [(1, 0), (2, 0), (1, 1)])
async def test_with_liars_alone_fetch_says_so_and_writes_nothing(command, original, liars, silent):
    async with contextlib.AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(Node(HERE)) for _ in range(liars + silent)]
        for node in nodes[:liars]:
            make_liar(node._driver.host, Lie.ALWAYS)
            share = await node.seed(original)
        flags = [word for node in nodes for word in ("--peer", node.addresses[0])]
        flags += ["--timeout", "1.5" if silent else "30"]
        fetch = await trio.to_thread.run_sync(command.run, "fetch", share.id, "-o", "copy", *flags)
        assert fetch.code == 3
        assert "every source sent false blocks" in fetch.messages[-1]
        assert all(node.addresses[0] in fetch.messages[-1] for node in nodes[:liars])
    assert not original.with_name("copy").exists()
