"""Modes, owners and times: those of an older copy, and those that a share carries."""

import errno
import os
import struct

import pytest
from disks import make, mode_of, needs_root, refusal, transfer

from p2pfountain.files.source.listing import SourceOptions
from p2pfountain.files.source.source import Source

TIME = 1_304_640_000_123_456_789


def acl(*rules):
    """Linux's encoding of (tag, permissions, id) rules."""
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)


# The owner and user 1234 may read and write, and the group may not.
ACL = acl((1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1))


def described(root):
    paths = [root, *(root.rglob("*") if root.is_dir() else ())]
    return {str(path.relative_to(root)): (mode_of(path), path.lstat().st_mtime_ns) for path in paths}


@pytest.mark.parametrize(
    ("old", "shared", "result"),
    [
        (0o600, 0o644, 0o600),
        (0o444, 0o644, 0o444),
        (0o200, 0o644, 0o200),
        (0o640, 0o755, 0o750),
        (0o750, 0o644, 0o640),
        (0o6755, 0o755, 0o755),
    ],
)
def test_an_update_keeps_the_mode_but_for_what_the_share_says(tmp_path, old, shared, result):
    share, out = (
        make(tmp_path / "share", {"a": (b"new", shared)}),
        make(tmp_path / "out", {"a": (b"old", old)}),
    )
    transfer(share, out, overwrite=True)
    assert mode_of(out / "a") == result


def test_a_lone_program_stays_executable(tmp_path):
    make(tmp_path, {"new": b"new", "out": (b"old", 0o710)})
    transfer(tmp_path / "new", tmp_path / "out", overwrite=True)
    assert ((tmp_path / "out").read_bytes(), mode_of(tmp_path / "out")) == (b"new", 0o710)


@needs_root
def test_an_update_keeps_owners_and_new_entries_get_their_folders_group(tmp_path):
    share = make(tmp_path / "share", {"a": b"new", "empty": b"", "team/new/b": b"b"})
    out = make(tmp_path / "out", {"a": b"old", "empty": b"old", "team/c": b"c"})
    (share / "link").symlink_to("a")
    (out / "link").symlink_to("old")
    for name in "a", "empty", "link", "team":
        os.lchown(out / name, 1234, 5678)
    (out / "team").chmod(0o2775)
    transfer(share, out, overwrite=True)
    owners = {
        str(path.relative_to(out)): (path.lstat().st_uid, path.lstat().st_gid) for path in out.rglob("*")
    }
    assert {owners[name] for name in ("a", "empty", "link", "team")} == {(1234, 5678)}
    assert owners["team/new/b"] == (0, 5678) and mode_of(out / "team/new") & 0o2000


@needs_root
def test_a_group_that_cannot_be_kept_passes_no_rights_to_ours(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError(errno.EPERM, "not permitted")

    make(tmp_path, {"new": b"new", "out": (b"old", 0o660)})
    os.chown(tmp_path / "out", 1234, 5678)
    monkeypatch.setattr(os, "lchown", refuse)
    transfer(tmp_path / "new", tmp_path / "out", overwrite=True)
    assert mode_of(tmp_path / "out") == 0o600


@pytest.mark.skipif(not hasattr(os, "setxattr"), reason="needs Linux's ACLs")
def test_access_rules_are_kept_and_inherited(tmp_path):
    share, out = make(tmp_path / "share", {"a": b"new", "b": b"b"}), make(tmp_path / "out", {"a": b"old"})
    try:
        os.setxattr(out / "a", "system.posix_acl_access", ACL)
        os.setxattr(out, "system.posix_acl_default", ACL)
    except OSError:
        pytest.skip("this file system has no ACLs")
    transfer(share, out, overwrite=True)
    assert [os.getxattr(out / name, "system.posix_acl_access") for name in "ab"] == [ACL, ACL]


@pytest.fixture
def share(tmp_path):
    root = make(tmp_path / "share", {"key": (b"k", 0o600), "locked/run": (b"r", 0o555), "none": (b"", 0o640)})
    (root / "link").symlink_to("key")
    (root / "drop").mkdir()
    for number, path in enumerate([*root.rglob("*"), root]):
        os.utime(path, ns=(0, TIME - number * 10**17 * 3), follow_symlinks=False)
    for path, mode in (root / "locked", 0o555), (root / "drop", 0o1777), (root, 0o700):
        path.chmod(mode)
    return root


@pytest.mark.parametrize("part", ["", "locked/run"])
def test_preserved_modes_and_times_arrive(share, tmp_path, part):
    transfer(share / part, tmp_path / "out", preserve=True)
    assert described(tmp_path / "out") == described(share / part)
    assert transfer(share / part, tmp_path / "out", preserve=True) == set()


def test_a_copy_with_the_right_bytes_gets_them_without_a_download(share, tmp_path):
    transfer(share, out := tmp_path / "out")
    before = (out / "key").stat().st_ino
    assert refusal(share, out, preserve=True).endswith("pass --overwrite.")
    assert transfer(share, out, preserve=True, overwrite=True) == set()
    assert described(out) == described(share) and (out / "key").stat().st_ino == before


def test_set_id_bits_are_not_carried(tmp_path):
    share = make(tmp_path / "share", {"run": (b"r", 0o6755)})
    share.chmod(0o2755)
    transfer(share, tmp_path / "out", preserve=True)
    assert mode_of(tmp_path / "out") == mode_of(tmp_path / "out/run") == 0o755


def test_only_a_preserved_share_has_an_id_that_depends_on_them(share):
    def encoded():
        return [
            Source.scan(share, options=SourceOptions(preserve=on)).manifest.encode() for on in (False, True)
        ]

    plain, preserved = encoded()
    os.utime(share / "key", (1, 1))
    assert (plain[0], preserved[0]) == (1, 2) and encoded()[0] == plain and encoded()[1] != preserved


def test_only_private_entries_call_for_a_warning(share, tmp_path):
    assert "--preserve" in Source.scan(share).privacy_warning()
    assert "share/key is private" in Source.scan(share / "key").privacy_warning()
    assert Source.scan(share / "locked").privacy_warning() is None
    assert Source.scan(share, options=SourceOptions(preserve=True)).privacy_warning() is None
