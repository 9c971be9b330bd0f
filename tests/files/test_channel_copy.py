"""A follower's copy: what an update changes, what it leaves to the user, and what a crash leaves."""

import contextlib
import errno
import itertools
import os
import shutil

import pytest
from disks import files_in, make, mode_of

from p2pfountain import InputError, StorageError
from p2pfountain.files import system, system_linux
from p2pfountain.files.channel.atomic import AtomicCopy
from p2pfountain.files.channel.copy import ChannelCopy
from p2pfountain.files.channel.key import ChannelKey, patterns_for_key
from p2pfountain.files.channel.target import InTheWayError
from p2pfountain.files.cluster_key import read_key, write_new_key
from p2pfountain.files.source.listing import SourceOptions
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.tree import Tree
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import LARGE_FILE_SIZE
from p2pfountain.formats.version import Signer

SIGNER = Signer(bytes(32))
ONE = {"a": b"1", "same": b"s", "dropped": b"d", "old/x": b"x", "swap": b"file"}
TWO = {"a": b"2", "same": b"s", "new/empty": b"", "new/y": b"y", "swap/z": b"z"}
THREE = {"a": b"33", "same": b"s", "swap": b"again"}


class Follower:
    def __init__(self, folder):
        self._folder, self.out, self._versions = folder, folder / "copies/out", []
        self.out.parent.mkdir()

    def version(self, files, preserve=False):
        share = self._folder / f"version-{len(self._versions)}"
        share.write_bytes(files) if isinstance(files, bytes) else make(share, files)
        source = Source.scan(share, options=SourceOptions(preserve=preserve))
        self._versions.append(SIGNER.sign(Head.of(source.manifest.encode()).id, 0, *self._versions[-1:]))
        return self._versions[-1], source

    def get(self, files, *, atomic=False, before_finish=lambda: None, **options):
        """Return the paths that were left to the user. `fetched` has the segments that had to be fetched."""
        version, source = files if isinstance(files, tuple) else self.version(files)
        kind, kept = AtomicCopy if atomic else ChannelCopy, []
        with contextlib.closing(
            kind(self.out, SIGNER.channel_id, TargetOptions(**options), "", True)
        ) as copy:
            for is_last in False, True:
                with contextlib.closing(copy.target(version, kept)) as target:
                    found = target.prepare(source.manifest)
                    self.fetched = target.wanted.keys() - found
                    for index in self.fetched:
                        source.read(
                            index, data := memoryview(bytearray(source.manifest.segments[index].length))
                        )
                        target.write(index, data)
                    before_finish()
                    try:
                        target.finish()
                    except InTheWayError as error:
                        assert not is_last
                        kept = error.paths
                        continue
                copy.commit(target)
                return sorted(map(os.fsdecode, target.kept))


@pytest.fixture
def follower(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "sync_open", lambda *arguments, **flags: None)
    monkeypatch.setattr(system_linux, "sync_file_system", lambda descriptor: True)
    return Follower(tmp_path)


def test_an_update_removes_what_was_dropped_and_leaves_the_users_files(follower):
    follower.get(ONE)
    mine = {"mine": b"m", "old/mine": b"m", "own/folder": b"m"}
    make(follower.out, mine)
    inode = (follower.out / "same").stat().st_ino
    for files in TWO, THREE:
        assert follower.get(files) == []
        assert files_in(follower.out) == files | mine
    assert (follower.out / "same").stat().st_ino == inode and not (follower.out / "new").exists()
    assert sorted(os.listdir(follower.out.parent)) == [".out.p2pfountain-channel", "out"]


@pytest.mark.parametrize("late", [False, True])
def test_files_that_the_user_has_made_or_changed_stay_unless_overwritten(follower, late):
    follower.get(ONE)
    mine = {"a": b"9", "dropped": b"edited", "new/y": b"Y", "swap": b"edited"}
    if not late:
        make(follower.out, mine)
    edits = iter([mine if late else {}, {}])
    two = follower.version(TWO)
    assert follower.get(two, before_finish=lambda: make(follower.out, next(edits))) == ["a", "new/y", "swap"]
    assert files_in(follower.out) == {"same": b"s", "new/empty": b""} | mine
    assert sorted(os.listdir(follower.out.parent)) == [".out.p2pfountain-channel", "out"]
    assert follower.get(two, overwrite=True) == []
    assert files_in(follower.out) == TWO | {"dropped": b"edited"}
    follower.get(two, overwrite=True, delete=True)
    assert files_in(follower.out) == TWO


def test_a_users_folder_or_symlink_is_not_written_through(follower, tmp_path):
    follower.get(TWO)
    make(follower.out, {"swap/mine": b"m"})
    (follower.out / "old").symlink_to(elsewhere := make(tmp_path / "elsewhere", {"x": b"theirs"}))
    assert follower.get(ONE) == ["old", "swap"]
    assert files_in(elsewhere) == {"x": b"theirs"} and (follower.out / "swap/mine").exists()


def test_a_file_that_is_the_same_is_no_obstacle(follower):
    follower.get(ONE)
    for path in follower.out.rglob("*"):
        os.utime(path, (5, 5))  # As `cp -r` of the copy and its records would leave them.
    make(follower.out, {"new/y": b"y"})
    assert follower.get(TWO) == []
    assert files_in(follower.out) == TWO


def test_a_first_fetch_takes_only_an_equal_copy(follower):
    make(follower.out, ONE | {"a": b"other"})
    with pytest.raises(StorageError, match="differs from the share"):
        follower.get(ONE)
    assert os.listdir(follower.out.parent) == ["out"]
    make(follower.out, ONE)
    follower.get(ONE)
    follower.get(TWO)
    assert files_in(follower.out) == TWO


def test_patterns_limit_what_is_removed_too(follower):
    follower.get(ONE)
    follower.get(TWO, exclude=["old", "new"])
    assert files_in(follower.out) == {"a": b"2", "same": b"s", "old/x": b"x", "swap/z": b"z"}
    follower.get(THREE)
    assert files_in(follower.out) == THREE


def test_one_file_is_replaced_unless_it_was_edited(follower):
    follower.get(b"first")
    follower.get(b"second")
    assert follower.out.read_bytes() == b"second"
    follower.out.write_bytes(b"my own")
    with pytest.raises(StorageError, match=r"changed here\. Move it away, or pass --overwrite"):
        follower.get(b"third")
    assert follower.out.read_bytes() == b"my own"


class Crash(BaseException):
    pass


def crash():
    raise Crash


@pytest.mark.parametrize("atomic", [False, True])
def test_work_on_a_version_that_is_overtaken_is_kept(follower, atomic):
    large = bytes(LARGE_FILE_SIZE)
    with pytest.raises(Crash):
        follower.get({"large": large, "run": (b"1", 0o755)}, atomic=atomic, before_finish=crash)
    follower.get({"large": large, "run": b"2"}, atomic=atomic)
    assert follower.fetched == {1} and mode_of(follower.out / "run") & 0o111 == 0


@pytest.mark.parametrize(("atomic", "preserve"), [(False, False), (False, True), (True, False)])
@pytest.mark.parametrize("failure", [Crash(), OSError(errno.ENOSPC, "No space left on device")])
def test_after_a_failure_at_any_step_a_later_version_is_exact(
    follower, monkeypatch, atomic, preserve, failure
):
    one, two, three = (follower.version(files, preserve) for files in (ONE, TWO, THREE))
    mine = {} if atomic else {"mine": b"m"}

    def failing(call):
        def fail_in_turn(*arguments, **flags):
            if next(calls) >= step:
                raise failure
            return call(*arguments, **flags)

        return fail_in_turn

    for step in itertools.count():
        shutil.rmtree(follower.out.parent)
        follower.out.parent.mkdir()
        follower.get(one, atomic=atomic)
        make(follower.out, mine)
        calls = itertools.count()
        with monkeypatch.context() as patch, contextlib.suppress(Crash, StorageError):
            for owner, name in (os, "replace"), (os, "rename"), (Tree, "remove"):
                patch.setattr(owner, name, failing(getattr(owner, name)))
            follower.get(two, atomic=atomic)
        assert not atomic or files_in(follower.out) in (ONE, TWO)
        assert follower.get(three, atomic=atomic) == []
        assert files_in(follower.out) == THREE | mine and not (follower.out / "new").exists()
        if next(calls) <= step:
            break
    assert step >= 3


def test_an_atomic_copy_keeps_one_earlier_version_and_the_users_files(follower, caplog):
    follower.get(ONE, atomic=True)
    first = make(follower.out.resolve(), {"old/mine": b"m"})
    follower.get(TWO, atomic=True)
    second = follower.out.resolve()
    assert files_in(follower.out) == TWO and files_in(first) == ONE | {"old/mine": b"m"}
    follower.get(THREE, atomic=True)
    assert files_in(first) == {"old/mine": b"m"} and "files of your own" in caplog.text
    follower.get(b"one file", atomic=True)
    assert follower.out.read_bytes() == b"one file" and not second.exists()


def test_an_atomic_copy_refuses_a_folder_in_its_place(follower):
    follower.get(ONE)
    with pytest.raises(StorageError, match="needs a symlink"):
        follower.get(TWO, atomic=True)


def test_one_process_follows_at_a_path(follower):
    with pytest.raises(StorageError, match="another process follows"):
        follower.get(ONE, before_finish=lambda: follower.get(ONE))


def test_a_mount_point_keeps_its_records_inside(follower, disks):
    follower.out.mkdir()
    disks.tmpfs(follower.out)
    follower.get(ONE)
    follower.get(TWO | {".p2pfountain-channel/x": b"!"}, overwrite=True, delete=True)
    assert os.listdir(follower.out.parent) == ["out"]
    assert Source.scan(follower.out).manifest == follower.version(TWO)[1].manifest


def test_a_key_is_private_and_keeps_its_first_link(tmp_path):
    key = ChannelKey(path := tmp_path / "key")
    assert key.save("site", ("192.0.2.1:1",)) and mode_of(path) == 0o600
    path.write_text(text := "\ufeff" + path.read_text().replace("\n", "\r\n"), "utf-16-le")
    again = ChannelKey(path)
    assert not again.save("other", ()) and path.read_bytes() == text.encode("utf-16-le")
    assert again.link("other", ("192.0.2.1:1",)) == key.first_link
    assert again.link("other", ("192.0.2.2:2",)).peers == ("192.0.2.1:1", "192.0.2.2:2")


def test_another_kind_of_file_is_no_key(tmp_path):
    write_new_key(tmp_path / "cluster")
    (key := ChannelKey(tmp_path / "channel")).save("site", ())
    make(tmp_path, {"link": str(key.first_link).encode(), "cut": key.path.read_bytes()[:130]})
    for name, cause in ("cluster", "holds a cluster key"), ("link", "holds no key"), ("cut", "cut short"):
        with pytest.raises(InputError, match=cause):
            ChannelKey(tmp_path / name)
    with pytest.raises(InputError, match="holds a channel key"):
        read_key(key.path)


@pytest.mark.parametrize(("path", "is_known_early"), [("same", True), ("swap/z", False), ("other", None)])
def test_an_update_that_leaves_a_file_out_is_selective(follower, path, is_known_early):
    follower.get({"same": b"s", "swap/other": b"o"})
    make(follower.out, {path: b"the user's"})
    version, source = follower.version(TWO)
    with (
        contextlib.closing(ChannelCopy(follower.out, SIGNER.channel_id, TargetOptions(), "", True)) as copy,
        contextlib.closing(copy.target(version, [])) as target,
    ):
        assert target.is_selective == bool(is_known_early)
        target.prepare(source.manifest)
        assert target.is_selective == (is_known_early is not None)


def test_a_folder_that_becomes_a_file_is_explained(follower):
    follower.get(ONE)
    with pytest.raises(StorageError, match="it is a folder, and version 2 is a file"):
        follower.get(b"file")
    follower.out.rename(follower.out.with_name("moved"))
    follower.get(b"file")
    assert follower.out.read_bytes() == b"file"


def test_a_key_is_never_part_of_the_share(tmp_path):
    share = make(tmp_path / "share", {"k[1]/other": b"o"})
    (key := ChannelKey(share / "k[1]/*.key")).save("share", ())
    options = SourceOptions(patterns_for_key(share, key.path))
    key.check_not_in(source := Source.scan(share, options=options))
    assert list(source.entries.paths) == [b"k[1]", b"k[1]/other"]
    text = key.path.read_text()
    for copy in (
        text.encode(),
        text.replace("\n", "\r\n").encode("utf-16"),
        f"KEY={text.split()[-2]}".encode(),
    ):
        (share / "backup").write_bytes(copy)
        with pytest.raises(InputError, match="backup: it holds the channel's key"):
            key.check_not_in(Source.scan(share, options=options))
