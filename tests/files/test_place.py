"""Whatever the user names as the target keeps its kind, and work is staged on its own file system."""

import errno
import os
import shutil
from contextlib import closing

import pytest
from disks import ID, files_in, make, refusal, transfer

from p2pfountain.errors import StorageError
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.files.target.target import Target
from p2pfountain.formats.manifest import LARGE_FILE_SIZE

FILES = {"a": b"a" * LARGE_FILE_SIZE, "sub/b": b"b" * LARGE_FILE_SIZE, "sub/deep/c": b"c"}


@pytest.fixture
def share(tmp_path):
    return make(tmp_path / "share", FILES)


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("part", ["", "a"])
def test_a_symlink_stays_and_the_result_goes_where_it_leads(share, tmp_path, part, exists):
    real, link = tmp_path / "real", tmp_path / "link"
    link.symlink_to("real")
    if exists:
        make(tmp_path, {"real" if part else "real/a": b"old"})
        assert "pass --overwrite" in refusal(share / part, link)
    transfer(share / part, link, overwrite=exists)
    assert link.is_symlink() and Source.scan(real).manifest == Source.scan(share / part).manifest
    assert transfer(share / part, link) == set()


@pytest.mark.parametrize("exists", [False, True])
def test_a_file_goes_into_a_name_that_ends_in_a_slash(share, tmp_path, exists):
    others = files_in(make(tmp_path / "out", {"mine": b"!"})) if exists else {}
    transfer(share / "a", f"{tmp_path}/out/")
    assert files_in(tmp_path / "out") == {"a": FILES["a"], **others}
    transfer(share, f"{tmp_path}/folder/")
    assert files_in(tmp_path / "folder") == FILES


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_and_a_folder_never_replace_each_other(share, tmp_path, overwrite):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").write_text("mine")
    for part, out in (("a", "folder"), ("", "file"), ("a", "file/")):
        message = refusal(share / part, f"{tmp_path}/{out}", overwrite=overwrite)
        assert "already exists as a" in message and "--overwrite" not in message
    assert (tmp_path / "folder").is_dir() and (tmp_path / "file").read_text() == "mine"


def test_an_empty_folder_is_filled_and_what_appears_in_it_is_not_replaced(share, tmp_path):
    (out := tmp_path / "out").mkdir(0o750)
    before = out.stat()
    with pytest.raises(StorageError, match="already exists"):
        transfer(share, out, before_finish=lambda: make(out, {"a": b"mine"}))
    assert (out / "a").read_bytes() == b"mine"
    transfer(share, out, overwrite=True)
    assert files_in(out) == FILES and (out.stat().st_ino, out.stat().st_mode) == (
        before.st_ino,
        before.st_mode,
    )


def test_the_advice_for_a_taken_target_is_what_would_succeed(share, tmp_path):
    out = make(tmp_path / "out", {"a/mine": b"!"})
    assert refusal(share, out).endswith("or pass --overwrite --delete.")
    transfer(share, out, overwrite=True, delete=True)
    assert files_in(out) == FILES


@pytest.mark.parametrize("portable", ["", "1"])
def test_a_mount_point_uses_its_own_space(share, tmp_path, disks, monkeypatch, portable):
    monkeypatch.setenv("P2PFOUNTAIN_PORTABLE", portable)
    out = disks.tmpfs(disks.tmpfs(tmp_path / "small", "size=64k") / "out")
    (out / "lost+found").mkdir()
    transfer(share, out, stop_after=[0])
    assert transfer(share, out) == {1, 2}
    assert files_in(out) == FILES and sorted(os.listdir(out)) == ["a", "lost+found", "sub"]
    assert os.listdir(out.parent) == ["out"] and transfer(share, out) == set()


def test_mounts_inside_a_folder_each_hold_their_own_part(share, tmp_path, disks):
    out = disks.tmpfs(tmp_path / "out", "size=3m")
    disks.tmpfs(out / "sub", "size=1m")
    message = refusal(share, out, overwrite=True)
    assert "out/sub: not enough space" in message and "same command" not in message
    disks.unmount(out / "sub")
    disks.tmpfs(out / "sub", "size=3m")
    disks.bind(make(tmp_path / "same disk", {"c": b"old"}), out / "sub/deep")
    transfer(share, out, overwrite=True)
    assert files_in(out) == FILES and files_in(tmp_path / "same disk") == {"c": b"c"}
    assert not list(out.rglob(".*"))


def test_a_read_only_mount_matters_only_if_it_differs(share, tmp_path, disks):
    out = make(tmp_path / "out", {"a": b"old"})
    disks.bind(shutil.copytree(share / "sub", tmp_path / "sub"), out / "sub", "ro")
    transfer(share, out, overwrite=True)
    assert files_in(out) == FILES
    make(share, {"sub/b": b"B" * LARGE_FILE_SIZE})
    assert "sub/b: read-only file system" in refusal(share, out, overwrite=True)
    assert refusal(share, out).endswith("Choose another path.")


def test_a_file_that_is_a_mount_point_is_written_in_place(share, tmp_path, disks):
    make(tmp_path, {"host": b"old", "out/a": b""})
    disks.bind(tmp_path / "host", tmp_path / "out/a")
    transfer(share, tmp_path / "out", overwrite=True)
    assert (tmp_path / "host").read_bytes() == FILES["a"]
    transfer(share / "sub/deep/c", tmp_path / "out/a", overwrite=True)
    assert (tmp_path / "host").read_bytes() == b"c"


def test_what_cannot_be_renamed_is_copied(share, tmp_path, monkeypatch):
    def replace(old, new, real=os.replace):
        if b"/data/" in old:
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        real(old, new)

    (share / "link").symlink_to("a")
    out = make(tmp_path / "out", {"a": (b"old", 0o600)})
    monkeypatch.setattr(os, "replace", replace)
    transfer(share, out, overwrite=True)
    assert Source.scan(out).manifest == Source.scan(share).manifest and (out / "a").stat().st_mode & 0o77 == 0


@pytest.mark.parametrize("becomes", ["mount point", "has a mount", "symlink"])
def test_work_that_was_staged_beside_the_target_is_still_found(share, tmp_path, disks, becomes):
    """Version 0.1.0 staged there whatever the target was."""
    out = tmp_path / "out"
    transfer(share, out, stop_after=[0, 1])
    Target(out, ID).journal.append(2, Saved([(0, 0, 1)], b"block"))
    if becomes == "symlink":
        out.symlink_to(disks.tmpfs(tmp_path / "disk") / "copy")
    else:
        disks.tmpfs(out if becomes == "mount point" else out / "sub")
    assert Target(out, ID).journal.segments() == [2]
    assert transfer(share, out, overwrite=True) == {2}
    assert files_in(out) == FILES and not list(tmp_path.rglob(".*"))


def test_a_disk_that_goes_while_a_source_is_awaited_is_not_written_under(share, tmp_path, disks):
    with closing(Target(disks.tmpfs(tmp_path / "disk") / "out", ID)) as target:
        disks.unmount(tmp_path / "disk")
        with pytest.raises(StorageError, match="has been unmounted"):
            target.prepare(Source.scan(share).manifest)
    assert os.listdir(tmp_path / "disk") == []


def test_the_space_check_can_be_overridden(share, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert "--no-space-check" in refusal(share, tmp_path / "out")
    transfer(share, tmp_path / "out", space_check=False)
    assert files_in(tmp_path / "out") == FILES


def test_a_refusal_keeps_the_work_on_another_share(share, tmp_path):
    transfer(share, tmp_path / "out", stop_after=[0])
    other = Source.scan(make(tmp_path / "other", {"a": b""})).manifest
    other.entries.append(b"n" * 300, 0)
    with pytest.raises(StorageError, match="too long"):
        Target(tmp_path / "out", b"1" * 32).prepare(other)
    assert transfer(share, tmp_path / "out") == {1, 2}
