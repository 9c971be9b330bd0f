"""Publishers and followers on real sockets: as `Node`s, and as daemons."""

import contextlib
import errno
from functools import partial

import pytest
import trio
from disks import files_in, make

from p2pfountain import InputError, Node, NoProgressError, StorageError
from p2pfountain.files import system
from p2pfountain.formats.link import Link
from p2pfountain.node.channels import follower, publisher, waiting
from p2pfountain.node.daemon import control
from p2pfountain.node.daemon.config import Origin, Wish
from p2pfountain.node.daemon.daemon import Daemon
from p2pfountain.node.daemon.shares.wording import how_to_renew
from p2pfountain.swarm.channel import neighbours

HERE = "127.0.0.1:0"
ONE, TWO, THREE = {"a": b"1", "b": b"b"}, {"a": b"22", "c": b"c"}, {"a": b"333"}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(follower, "_CHECK_INTERVAL", 0.02)
    monkeypatch.setattr(follower, "_CHECKING_FRACTION", 1)
    monkeypatch.setattr(publisher, "_LISTENING", 30)


@pytest.fixture
def publish(tmp_path):
    async def publish(node, files, key="key", **options):
        share = make(tmp_path / f"site{len(files['a'])}", files)
        return await node.seed(share, publish=tmp_path / key, **options)

    return publish


async def until(condition):
    with trio.fail_after(30):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.01)


@contextlib.asynccontextmanager
async def following(channel, out, **options):
    """Yields a node with the `versions` that it has put in place, once it has one."""
    async with Node(HERE) as node, trio.open_nursery() as nursery:
        node.versions = []
        report = lambda result: node.versions.append(result.version)  # noqa: E731
        nursery.start_soon(partial(node.fetch, channel, out, follow=True, on_version=report, **options))
        await until(lambda: node.versions)
        yield node
        nursery.cancel_scope.cancel()


async def fetch(link, out, state=None, **options):
    async with Node(HERE, state=state) as node:
        return await node.fetch(link, out, **options)


async def test_followers_pass_versions_on_and_nobody_goes_back(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(neighbours, "_ANSWER_WAIT", 0.05)
    out, away = tmp_path / "out", tmp_path / "away"
    async with Node(HERE) as origin:
        first = await publish(origin, ONE)
        async with following(first.channel, out) as node:
            assert (await fetch(first.channel, away)).version == 1
            assert await publish(origin, ONE) == first
            second = await publish(origin, TWO)
            assert (second.channel, second.version) == (first.channel, 2)
            await until(lambda: node.versions == [1, 2])
            origin._channels.publishers.popitem()[1].close()
            await origin._shares.drop(*origin._driver.host.shares.values())
            assert (await fetch(first.channel, away, tmp_path / "state")).version == 2
            assert files_in(out) == files_in(away) == TWO
    # The first version again, from a node that knows of no other.
    async with Node(HERE) as stale:
        monkeypatch.setattr(publisher, "_LISTENING", 0)
        await publish(stale, ONE)
        (member,) = (one._member for one in stale._channels.publishers.values())
        member.history._own = None
        assert (await fetch(first.channel, tmp_path / "new", peers=stale.addresses)).version == 1
        assert (await fetch(first.channel, away, peers=stale.addresses)).version == 2
        assert files_in(away) == TWO
        with pytest.raises(NoProgressError):
            await fetch(
                first.channel, tmp_path / "other", tmp_path / "state", peers=stale.addresses, timeout=0.2
            )
    with pytest.raises(NoProgressError, match=r"The copy stays at version 2, published .* ago"):
        await fetch(first.channel, away, timeout=0.1)


async def test_a_publisher_with_no_state_outbids_and_a_follower_repairs_its_copy(publish, tmp_path, caplog):
    out = tmp_path / "out"
    async with Node(HERE) as first, Node(HERE) as second:
        await publish(first, ONE)
        async with following((await publish(first, TWO)).channel, out) as node:
            assert (await publish(second, THREE)).version == 3
            await until(lambda: node.versions == [2, 3] and "published elsewhere" in caplog.text)
            (out / "a").unlink()
            await until(lambda: files_in(out) == THREE)
            assert node.versions == [2, 3]


async def test_the_link_outlasts_its_publishers_port_and_state(publish, tmp_path):
    async def publish_until(leaving, task_status):
        async with Node(HERE) as first:
            task_status.started((await publish(first, ONE)).channel)
            await leaving.wait()
        gone.set()

    async with trio.open_nursery() as nursery, Node(HERE) as second:
        leaving, gone = trio.Event(), trio.Event()
        channel = await nursery.start(publish_until, leaving)
        async with following(channel, tmp_path / "out") as node:
            leaving.set()
            await gone.wait()
            again = await publish(second, TWO)
            assert (again.channel, again.version) == (channel, 2)
            await until(lambda: node.versions == [1, 2])
            assert (await fetch(channel, tmp_path / "new")).version == 2


async def test_a_publisher_whose_state_is_behind_reports_the_number_that_it_gets(
    publish, tmp_path, monkeypatch
):
    monkeypatch.setattr(publisher, "_RECALLING", 30)
    async with Node(HERE, state=tmp_path / "state") as behind:
        await publish(behind, ONE)
    async with Node(HERE) as other:
        monkeypatch.setattr(publisher, "_LISTENING", 0)
        await publish(other, ONE)
        await publish(other, TWO)
        async with Node(HERE, state=tmp_path / "state") as behind:
            assert (await publish(behind, THREE, peers=other.addresses)).version == 3


async def test_a_publisher_goes_on_with_damaged_state(publish, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(publisher, "_LISTENING", 0)
    for _ in range(2):
        async with Node(HERE, state=tmp_path / "state") as node:
            assert (await publish(node, ONE)).version == 1
        next(tmp_path.glob("state/channels/*.publisher")).write_bytes(b"junk")
    assert "it is damaged. The publisher goes on without it." in caplog.text


async def test_a_version_that_cannot_be_had_gives_way_to_the_next(publish, tmp_path):
    out, begun = tmp_path / "out", []
    async with Node(HERE) as origin:
        first = await publish(origin, ONE)
        async with following(
            first.channel, out, on_begin=lambda version: begun.append(version.version)
        ) as node:
            (one,) = origin._channels.publishers.values()
            await one.publish(bytes(32), "nobody has this")
            await until(lambda: begun == [1, 2])
            assert files_in(out) == ONE and Link.parse(first.id).id in node._driver.host.shares
            await publish(origin, THREE)
            await until(lambda: node.versions == [1, 3])


async def test_an_update_that_stopped_midway_is_finished_with_no_peer(publish, tmp_path, monkeypatch):
    def fail(new, old, **flags):
        system.replace(new + b"/a", old + b"/a")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(waiting, "_WAIT_WITH_COPY", 0)
    async with Node(HERE) as origin:
        await fetch(channel := (await publish(origin, ONE)).channel, out := tmp_path / "out")
        await publish(origin, TWO)
        with monkeypatch.context() as patch, pytest.raises(StorageError, match="no space left"):
            patch.setattr("p2pfountain.files.target.placement.move_over", fail)
            await fetch(channel, out)
    assert files_in(out) == {"a": TWO["a"]}
    assert (await fetch(channel, out)).version == 2 and files_in(out) == TWO


async def test_two_channels_of_one_node_may_have_the_same_content(publish, tmp_path):
    async with Node(HERE) as origin, Node(HERE) as node:
        for name in "beta", "stable":
            await node.fetch((await publish(origin, ONE, name)).channel, tmp_path / f"{name}-copy", seed=True)
            assert files_in(tmp_path / f"{name}-copy") == ONE


async def test_what_cannot_work_is_refused(tmp_path):
    async with Node(HERE) as node:
        with pytest.raises(InputError, match="cannot use --follow"):
            await node.fetch(Link(bytes(32)), tmp_path / "out", follow=True)
        with pytest.raises(NoProgressError, match="names no address"):
            await node.fetch(Link(bytes(32), channel=True), tmp_path / "out")
        with pytest.raises(InputError, match=r"cannot publish .*missing"):
            await node.seed(tmp_path / "missing", publish=tmp_path / "key")
    assert not list(tmp_path.iterdir())


@contextlib.asynccontextmanager
async def daemon(folder, settings=""):
    make(folder, {"node.toml": f'listen = "{HERE}"\nstate = "state"\n{settings}'.encode()})
    origin, ready = Origin(folder / "node.toml"), trio.Event()
    running = Daemon(origin, origin.load(), lambda event, **keys: ready.set())

    async def ask(command, **keys):
        return await trio.to_thread.run_sync(partial(control.ask, folder / "state", command, **keys))

    async def at(version):
        with trio.fail_after(30):
            while True:
                (share,) = (await ask("status"))["shares"]
                if (share["state"], share["version"]) == ("seeding", version):
                    return share
                await trio.sleep(0.02)

    running.ask, running.at = ask, at
    async with trio.open_nursery() as nursery:
        nursery.start_soon(running.run)
        await ready.wait()
        yield running
        assert not running._node.faults.counts
        nursery.cancel_scope.cancel()


async def test_daemons_publish_and_follow_across_restarts(tmp_path):
    out, key = tmp_path / "out", str(tmp_path / "key")

    async def add(node, name, files):
        return (await node.ask("publish", path=str(make(tmp_path / name, files)), key=key))["share"]

    async with daemon(tmp_path / "origin") as origin:
        channel = (await add(origin, "one", ONE))["channel"]
        async with daemon(tmp_path / "mirror") as mirror:
            with pytest.raises(StorageError, match="already exists"):
                await mirror.ask("mirror", link=channel, output=str(tmp_path / "one"), peers=[])
            await mirror.ask("mirror", link=channel, output=str(out), peers=[], atomic=True, exclude=["c"])
            await mirror.at(1)
            for _ in range(2):
                added = await add(origin, "two", TWO)
                assert (added["channel"], added["version"]) == (channel, 2)
            status = await mirror.at(2)
            assert 0 <= status["age"] < 60 and out.is_symlink() and files_in(out) == {"a": b"22"}
            assert "p2pfountain_channels 1\n" in mirror._metrics() and "_behind 0\n" in mirror._metrics()
            assert (await mirror.ask("status"))["blocks_received"]
    async with daemon(tmp_path / "origin") as origin, daemon(tmp_path / "mirror") as mirror:
        assert (await origin.at(2))["channel"] == channel
        await add(origin, "two", THREE)
        await mirror.at(3)
        assert files_in(out) == THREE
        for node in origin, mirror:
            await node.ask("remove", id=Link.parse(channel).bare[:11])
            assert not node._node.host.channels and not node._node.host.shares


async def test_a_path_that_is_added_again_without_its_key_does_not_share_that(tmp_path):
    site = make(tmp_path / "site", ONE)
    async with daemon(tmp_path / "origin") as origin:
        await origin.ask("publish", path=str(site), key=str(site / "key"))
        link = (await origin.ask("add", path=str(site)))["share"]["link"]
        assert files_in((await fetch(link, tmp_path / "out")).path) == ONE


def test_a_changed_version_is_not_said_to_need_a_new_link(tmp_path):
    wish = Wish(tmp_path, publish=tmp_path / "key")
    assert how_to_renew(wish, False, "it") == "add it again with --publish to make the next version"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            'path = "a"\npublish = "k"\n[[share]]\npath = "b"\npublish = "k"',
            "the channel of an earlier share",
        ),
        (f'link = "{Link(bytes(32))}"\nonly = ["a"]', "is for a channel"),
        (f'link = "{Link(bytes(32), channel=True)}"\npublish = "k"', "publish"),
    ],
)
def test_settings_that_do_not_fit_are_refused(tmp_path, settings, cause):
    (tmp_path / "node.toml").write_text(f"[[share]]\n{settings}")
    with pytest.raises(InputError, match=cause):
        Origin(tmp_path / "node.toml", {"state": tmp_path}).load()


async def test_a_configured_path_is_published_when_it_has_changed(tmp_path):
    settings, site = '[[share]]\npath = "site"\npublish = "site/key"', make(tmp_path / "site", ONE)
    async with daemon(tmp_path, settings) as origin:
        channel = (await origin.at(1))["channel"]
        make(site, {"a": b"changed"})
        await origin._reload()
        await origin.at(2)
    async with daemon(tmp_path, settings) as origin:
        assert (await origin.at(2))["channel"] == channel
        assert set(files_in((await fetch(channel, tmp_path / "out")).path)) == {"a", "b"}
    (site / "key").unlink()
    async with daemon(tmp_path, settings) as origin:
        assert "a new one would start another channel" in (await origin.ask("status"))["shares"][0]["error"]
