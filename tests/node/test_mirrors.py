"""A daemon serves what is right of a damaged share, and a mirror gets back what it has lost."""

import contextlib
import errno
import os
import shutil
import time
from functools import partial

import pytest
import trio
from disks import files_in, make, mode_of

from p2pfountain import InputError, Node, StorageError
from p2pfountain.formats.link import Link
from p2pfountain.formats.manifest import LARGE_FILE_SIZE
from p2pfountain.node.daemon import control
from p2pfountain.node.daemon.config import Config, Wish
from p2pfountain.node.daemon.daemon import Daemon
from p2pfountain.node.daemon.shares import copy, fixed, repairer, share_list

HERE = "127.0.0.1:0"
FILES = {"a": b"a", "b": b"b", "large": b"l" * LARGE_FILE_SIZE, "sub/c": b"c", "sub/empty": b""}


class Running:
    def __init__(self, state, host):
        self.state, self.host = state, host

    async def ask(self, command, **keys):
        return await trio.to_thread.run_sync(partial(control.ask, self.state, command, **keys))

    async def mirror(self, link, output, **flags):
        return await self.ask("mirror", link=link, output=str(output), peers=[], **flags)

    async def until(self, state, mention="", when=lambda share: True):
        """The first share, once it is in that state."""
        with trio.move_on_after(30):
            while True:
                share = (await self.ask("status"))["shares"][0]
                if share["state"] == state and mention in (share["error"] or "") and when(share):
                    return share
                await trio.sleep(0.03)
        pytest.fail(str(share))


@pytest.fixture
def daemon(tmp_path, monkeypatch):
    """Runs the node for one `async with` block. Each has the state folder of the last."""
    monkeypatch.setattr(share_list, "_CHECK_INTERVAL", 0.05)
    monkeypatch.setattr(share_list, "_CHECKING_FRACTION", 1)
    for name in "_FIRST_RETRY", "_LAST_RETRY", "_SETTLING", "_LONGEST_REST":
        monkeypatch.setattr(fixed, name, 0.02)
    for name in "_FIRST_RETRY", "_LAST_RETRY":
        monkeypatch.setattr(repairer, name, 0.02)

    @contextlib.asynccontextmanager
    async def run(*shares):
        ready, config = trio.Event(), Config(tmp_path / "state", tmp_path, HERE, shares=shares)
        running = Daemon(None, config, lambda event, **keys: ready.set())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(running.run)
            await ready.wait()
            yield Running(config.state, running._node.host)
            assert not running._node.faults.counts
            nursery.cancel_scope.cancel()

    return run


@pytest.fixture
def share(tmp_path):
    return make(tmp_path / "share", FILES)


@pytest.fixture
async def seeder():
    async with Node(HERE) as node:
        yield node


@pytest.fixture
async def link(seeder, share):
    return (await seeder.seed(share)).link


async def served(status, tmp_path, only):
    async with Node(HERE) as node:
        out = (await node.fetch(status["link"], tmp_path / "fetched", only=only, timeout=30)).path
    found = files_in(out)
    shutil.rmtree(out)
    return found


@pytest.mark.parametrize("restart", [False, True])
async def test_a_stray_and_an_edited_file_are_named_and_the_rest_is_served(daemon, share, tmp_path, restart):
    async with contextlib.AsyncExitStack() as running:
        node = await running.enter_async_context(daemon())
        await node.ask("add", path=str(share))
        if restart:
            await running.aclose()
        make(share, {"b": b"B", "sub/.DS_Store": b""})
        os.utime(share / "b", (1, 1))
        if restart:
            node = await running.enter_async_context(daemon())
        status = await node.until(
            "damaged", "b has changed, so 1 other file cannot be served", lambda status: status["strays"]
        )
        assert status["error"].startswith("b has") and status["strays"] == ["sub/.DS_Store"]
        assert set(await served(status, tmp_path, ["large", "c"])) == {"large", "sub/c"}
        make(share, {"b": b"b"})
        assert await served(await node.until("seeding"), tmp_path, []) == FILES


async def test_damage_that_only_reading_shows_is_found_and_repaired(daemon, link, tmp_path, monkeypatch):
    monkeypatch.setattr("p2pfountain.files.source.stamps._FINE_TICK", 0)
    monkeypatch.setattr("p2pfountain.files.source.stamps._stamp", lambda status: b"0 0 0 0")
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out", overwrite=True)
        await node.until("seeding")
    before = (out / "sub/c").stat()
    make(out, {"sub/c": b"?"})
    os.utime(out / "sub/c", ns=(before.st_atime_ns, before.st_mtime_ns))
    async with daemon() as node:
        assert await served(await node.until("seeding"), tmp_path, ["c"]) == {"sub/c": b"c"}
        await node.until("seeding", when=lambda status: files_in(out) == FILES)


@pytest.mark.parametrize("flags", [{}, {"overwrite": True}, {"overwrite": True, "delete": True}])
async def test_a_mirror_gets_missing_files_back_and_the_rest_as_it_was_told(daemon, link, tmp_path, flags):
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out", **flags)
        await node.until("seeding")
    make(out, {"a": (b"A", 0o600), "mine": b"!"})
    (out / "b").unlink()
    shutil.rmtree(out / "sub")
    expected = FILES | ({} if flags else {"a": b"A"}) | ({} if "delete" in flags else {"mine": b"!"})
    async with daemon() as node:
        state, mention = ("seeding", "") if flags else ("damaged", "a has changed, so")
        await node.until(state, mention, lambda status: files_in(out) == expected)
        assert mode_of(out / "a") == 0o600
        (out / "a").unlink()
        status = await node.until("seeding", when=lambda status: (out / "a").exists())
        assert await served(status, tmp_path, []) == FILES


async def test_a_mirror_whose_source_is_gone_serves_the_rest_while_it_waits(daemon, share, tmp_path):
    make(share, {f"many/{number:0200}": b"" for number in range(9)})  # so that the manifest has a piece
    async with daemon() as node, Node(HERE) as seeder:
        await node.mirror((await seeder.seed(share)).link, out := tmp_path / "out")
        await node.until("seeding")
    (out / "a").unlink()
    async with daemon() as node:
        status = await node.until("damaged", "a is gone")
        assert await served(status, tmp_path, ["large"]) == {"large": FILES["large"]}
        make(out, {"a": b"a"})
        await node.until("seeding")


@pytest.mark.parametrize("where", ["disk", "disk/out", "disk/deep/out", "out"])
async def test_a_mirror_waits_for_a_disk_that_has_gone(daemon, link, tmp_path, disks, where):
    point = tmp_path / ("out/sub" if where == "out" else "disk")
    drive = make(tmp_path / "drive", {"lost+found/x": b""} if where != "out" else {})
    drive.mkdir(exist_ok=True)
    disks.bind(drive, point)
    async with daemon() as node:
        await node.mirror(link, tmp_path / where, overwrite=where == "out")
        await node.until("seeding")
        disks.unmount(point)
        await node.until("damaged" if where == "out" else "missing", f"not mounted at {point}")
    async with daemon() as node:
        await node.until("damaged" if where == "out" else "missing", f"not mounted at {point}")
        assert os.listdir(point) == []
        disks.bind(drive, point)
        await node.until("seeding")


async def test_a_disk_that_goes_during_an_inspection_stays_the_mirrors_own(
    daemon, link, tmp_path, disks, monkeypatch
):
    def inspect(*arguments, real=copy.inspect):
        findings = real(*arguments)
        if findings.is_whole:
            disks.unmount(point)
        return findings

    point = disks.tmpfs(tmp_path / "disk")
    monkeypatch.setattr(copy, "inspect", inspect)
    async with daemon() as node:
        await node.mirror(link, point / "out")
        await node.until("missing", "not mounted")
    assert os.listdir(point) == []


async def test_a_mirror_is_fetched_again_only_if_its_folder_is_there(daemon, link, tmp_path):
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "parent/out")
        await node.until("seeding")
    shutil.rmtree(out.parent)
    async with daemon() as node:
        await node.until("missing", "parent is gone")
        out.parent.mkdir()
        await node.until("seeding", when=lambda status: files_in(out) == FILES)


@pytest.mark.parametrize("left", [{}, {"NOT_MOUNTED": b""}])
async def test_a_configured_path_keeps_its_link_when_its_disk_goes(daemon, share, tmp_path, disks, left):
    point = disks.bind(share, tmp_path / "disk")
    async with daemon(Wish(point)) as node:
        before = await node.until("seeding")
    disks.unmount(point)
    make(point, left)
    async with daemon(Wish(point)) as node:
        await node.until("missing", "not mounted")
        disks.bind(share, point)
        assert (await node.until("seeding"))["id"] == before["id"]


async def test_an_intact_mirror_on_exfat_is_served_after_a_new_mount(daemon, share, tmp_path, disks):
    make(share, {"run": (b"r", 0o755)})
    stick = disks.exfat(tmp_path / "stick")
    async with daemon() as node, Node(HERE) as seeder:
        await node.mirror((await seeder.seed(share)).link, stick / "out")
        await node.until("seeding")
    os.sync()
    disks.unmount(stick)
    disks.exfat(stick)
    async with daemon() as node:
        assert await served(await node.until("seeding"), tmp_path, []) == files_in(share)


async def test_a_mirror_of_the_release_has_no_kept_manifest_and_asks_its_peers(daemon, link, tmp_path):
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out")
        await node.until("seeding")
    shutil.rmtree(tmp_path / "state/contents")
    (out / "a").rename(out / "mine")
    async with daemon() as node:
        await node.until("seeding", when=lambda status: status["strays"] == ["mine"])


async def test_a_share_of_the_release_is_recognized_among_new_strays(daemon, share):
    async with daemon() as node:
        await node.ask("add", path=str(share))
    shutil.rmtree(share.parent / "state/contents")
    await trio.to_thread.run_sync(time.sleep, 0.02)  # longer than a tick of the clock that stamps files
    make(share, {".DS_Store": b"!", "sub/Thumbs.db": b"!"})
    async with daemon() as node:
        assert (await node.until("seeding"))["strays"] == [".DS_Store", "sub/Thumbs.db"]


async def test_a_mirror_never_fills_a_folder_that_is_something_else(daemon, link, tmp_path):
    out = make(tmp_path / "out", {"mine": b"!"})
    async with daemon() as node:
        with pytest.raises(InputError, match=r"something else is there.*--overwrite"):
            await node.mirror(link, out)
    async with daemon(Wish(out, Link.parse(link))) as node:
        await node.until("failed", "something else")
    assert files_in(out) == {"mine": b"!"}


async def test_a_mirror_takes_over_a_copy_and_then_the_next_version(daemon, seeder, link, share, tmp_path):
    out = make(tmp_path / "out", FILES | {"mine": b"!"})
    async with daemon() as node:
        first = (await node.mirror(link, out))["share"]
        assert first["state"] == "seeding"
        newer = (await seeder.seed(make(tmp_path / "newer", FILES | {"a": b"new"}), preserve=True)).link
        with pytest.raises(InputError, match="--overwrite"):
            await node.mirror(newer, out)
        assert (await node.mirror(newer, out, overwrite=True))["replaced"] == first["id"]
        await node.until("seeding", when=lambda status: (out / "a").read_bytes() == b"new")


async def test_a_mirrored_file_goes_into_an_output_that_ends_in_a_slash(daemon, seeder, share, tmp_path):
    async with daemon() as node:
        await node.mirror((await seeder.seed(share / "a")).link, f"{tmp_path}/out/")
        await node.until("seeding")
    assert files_in(tmp_path / "out") == {"a": b"a"}


async def test_flags_outlast_a_restart(daemon, share):
    async with daemon() as node:
        added = (await node.ask("seed", path=str(share), exclude=["*.log", "large"], preserve=True))["share"]
    shutil.rmtree(share.parent / "state/contents")
    async with daemon() as node:
        status = await node.until("seeding")
        assert (status["id"], status["total"], status["strays"]) == (added["id"], 3, [])
        assert "no longer is" in (await node.ask("add", path=str(share)))["warnings"][0]


async def test_an_intact_twin_stands_in_for_one_that_is_damaged_or_removed(daemon, share, tmp_path):
    twins = [shutil.copytree(share, tmp_path / name) for name in ("twin", "twin2")]
    async with daemon() as node:
        for path in share, *twins:
            status = (await node.ask("add", path=str(path)))["share"]
        (twins[1] / "a").unlink()
        assert await served(status, tmp_path, ["a"]) == {"a": b"a"}
        for path in twins:
            assert len((await node.ask("remove", path=str(path)))["shares"]) == 1
        assert await served(status, tmp_path, []) == FILES


async def test_a_mirror_is_repaired_from_a_twin_with_no_peer(daemon, share, tmp_path):
    async with daemon() as node:
        async with Node(HERE) as seeder:
            await node.mirror((await seeder.seed(share)).link, out := tmp_path / "out")
            await node.until("seeding")
        (out / "a").unlink()
        await node.until("damaged")
        await node.ask("add", path=str(share))
        await node.until("seeding", when=lambda status: files_in(out) == FILES)


@pytest.mark.parametrize("how", ["mounted", "moved"])
async def test_a_mirror_deletes_nothing_from_what_takes_its_place(daemon, link, tmp_path, disks, how):
    other = make(tmp_path / "other", {"thesis": b"!"})
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out", overwrite=True, delete=True)
        await node.until("seeding")
    if how == "mounted":
        disks.bind(make(other, {"a": b"a"}), out)
    else:
        shutil.rmtree(out)
        other.rename(out)
    before = files_in(out)
    async with daemon() as node:
        await node.until("damaged" if how == "mounted" else "missing", "another disk")
    assert files_in(out) == before


async def test_a_mirror_deletes_no_other_share_and_stops_trying(daemon, link, tmp_path, disks, caplog):
    caplog.set_level("INFO")
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out", overwrite=True, delete=True)
        await node.until("seeding")
    inner = make(out / "inner", {"mine": b"!"})
    make(disks.tmpfs(out / "stick"), {"mine": b"!"})
    make(out, {"stray": b""})
    async with daemon(Wish(inner)) as node:
        await node.until("seeding", when=lambda status: status["strays"] == ["inner", "stick"])
        assert files_in(out) == FILES | {"inner/mine": b"!", "stick/mine": b"!"}
        disks.unmount(out / "stick")
        (out / "a").unlink()
        await node.until("seeding", when=lambda status: (out / "a").exists())
    assert caplog.text.count("repaired") <= 3


async def test_a_stray_that_cannot_be_removed_is_reported_and_keeps_no_file_away(
    daemon, link, tmp_path, monkeypatch
):
    def remove(tree, path, is_folder):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr("p2pfountain.files.tree.Tree.remove", remove)
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "out", overwrite=True, delete=True)
        await node.until("seeding")
        make(out, {"stray": b""})
        (out / "a").unlink()
        status = await node.until("seeding", "stray: permission denied", lambda status: (out / "a").exists())
    assert "same command" not in status["error"]


async def test_an_update_follows_no_symlink_of_the_links_own_name(daemon, link, tmp_path):
    (tmp_path / "share").rename(tmp_path / "kept")
    (tmp_path / "share").symlink_to(make(tmp_path / "victim", {"mine": b"!"}))
    async with daemon() as node:
        with pytest.raises(StorageError, match="it is a symlink"):
            await node.ask("mirror", link=link, output=None, peers=[], overwrite=True, delete=True)


async def test_a_new_link_for_a_path_waits_for_its_disk_too(daemon, seeder, link, share, tmp_path, disks):
    point = disks.tmpfs(tmp_path / "disk")
    async with daemon(wish := Wish(point / "deep/out", Link.parse(link), overwrite=True)) as node:
        await node.until("seeding")
    disks.unmount(point)
    async with daemon(wish._replace(link=Link.parse((await seeder.seed(share / "sub")).link))) as node:
        await node.until("missing", "not mounted")
    assert os.listdir(point) == []


async def test_a_mirror_of_the_release_is_not_fetched_onto_a_bare_mount_point(daemon, link, tmp_path):
    async with daemon() as node:
        await node.mirror(link, out := tmp_path / "disk/out")
        await node.until("seeding")
    await trio.to_thread.run_sync(time.sleep, 0.06)  # until the hash cache trusts the files
    async with daemon() as node:
        await node.until("seeding")
    for folder in tmp_path / "state/contents", out:
        shutil.rmtree(folder)
    async with daemon() as node:
        await node.until("missing", "Mount its disk")
        await node.mirror(link, out)
        await node.until("seeding")


async def test_a_repair_leaves_a_folder_as_closed_as_the_user_made_it(daemon, seeder, share, tmp_path):
    async with daemon() as node:
        await node.mirror((await seeder.seed(share, preserve=True)).link, out := tmp_path / "out")
        await node.until("seeding")
        for folder in out, out / "sub":
            folder.chmod(0o700)
        (out / "sub/c").unlink()
        await node.until("seeding", when=lambda status: (out / "sub/c").exists())
    assert (mode_of(out), mode_of(out / "sub")) == (0o700, 0o700)


async def test_an_added_share_keeps_its_own_compress_setting(tmp_path, daemon):
    for is_first in True, False:
        async with daemon() as node:
            for choice in ("off", "auto") if is_first else ():
                (tmp_path / choice).write_text(choice)
                await node.ask("add", path=str(tmp_path / choice), compress=choice)
            shares = {share.inventory.store.name: share for share in node.host.shares.values()}
            assert {name: share.packer.compresses for name, share in shares.items()} == {
                "off": False,
                "auto": True,
            }
