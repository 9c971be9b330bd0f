"""What `--delete` removes, what `--exclude` leaves, and the saved work that `--only` keeps."""

import errno
import os
import shlex

import pytest
from disks import files_in, make, refusal, transfer

from p2pfountain import Node
from p2pfountain.errors import InputError, StorageError
from p2pfountain.files.source.listing import SourceOptions
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.staging.journal import Saved
from p2pfountain.files.target.target import Target
from p2pfountain.formats.link import Link
from p2pfountain.formats.manifest import LARGE_FILE_SIZE

FILES = {"docs/a.txt": b"a", "docs/b.md": b"b", "large": b"l" * LARGE_FILE_SIZE, "note": b"n"}
EXTRA = {"docs/old.txt": b"1", "gone/deep/x.txt": b"2", "gone/y.log": b"3", "z.log": b"4"}


@pytest.fixture
def share(tmp_path):
    return make(tmp_path / "share", FILES)


@pytest.fixture
def out(tmp_path):
    return make(tmp_path / "out", FILES | EXTRA)


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({}, []),
        ({"only": ["docs"]}, ["gone/deep/x.txt", "gone/y.log", "z.log"]),
        ({"only": ["*.txt"]}, ["gone/y.log", "z.log"]),
        ({"exclude": ["*.log", "note"]}, ["gone/y.log", "z.log"]),
        ({"exclude": ["deep/"]}, ["gone/deep/x.txt"]),
    ],
)
def test_delete_removes_what_the_share_does_not_name_within_the_selection(share, out, options, left):
    def untouched():
        assert files_in(out) == FILES | EXTRA

    transfer(share, out, overwrite=True, delete=True, before_finish=untouched, **options)
    assert files_in(out) == FILES | {name: EXTRA[name] for name in left}
    assert (out / "gone").exists() == bool(left)


def test_delete_follows_no_symlink_and_spares_the_state_folder(share, out, tmp_path):
    outside = make(tmp_path / "outside", {"keep": b"!"})
    (out / "link").symlink_to(outside)
    (out / "docs").rename(outside / "docs")
    (out / "docs").symlink_to(outside / "docs")
    os.mkfifo(out / "pipe")
    before = files_in(outside)
    transfer(share, out, overwrite=True, delete=True, protected=[bytes(out / "gone/deep")])
    assert files_in(outside) == before and files_in(out) == FILES | {"gone/deep/x.txt": b"2"}
    assert sorted(os.listdir(out)) == ["docs", "gone", "large", "note"]


def test_delete_leaves_a_mount_that_the_share_does_not_name(share, out, disks, tmp_path):
    make(disks.tmpfs(out / "gone/disk"), {"keep": b"!"})
    disks.bind(make(tmp_path / "elsewhere", {"keep": b"!"}), out / "bound")
    transfer(share, out, overwrite=True, delete=True)
    assert files_in(out) == FILES | {"gone/disk/keep": b"!", "bound/keep": b"!"}


def test_delete_leaves_a_folder_that_stands_in_for_a_skipped_symlink(share, tmp_path):
    (share / "link").symlink_to("docs")
    out = make(tmp_path / "out", {"link/mine": b"!"})
    transfer(share, out, overwrite=True, delete=True, skip_symlinks=True)
    assert files_in(out) == FILES | {"link/mine": b"!"}


def test_the_advice_for_an_extra_file_names_delete(share, out):
    assert "pass --overwrite, with --delete if" in refusal(share, out)


def test_delete_needs_overwrite(share, out):
    with pytest.raises(InputError, match="Add --overwrite"):
        transfer(share, out, delete=True)


def test_delete_does_not_make_way_by_removing_what_is_excluded(share, tmp_path):
    out = make(tmp_path / "out", {"note/mine.log": b"!"})
    assert "not empty" in refusal(share, out, overwrite=True, delete=True, exclude=["*.log"])


@pytest.mark.parametrize("only", ["note", "a.txt", "large"])
def test_a_fetch_of_part_keeps_the_work_on_the_rest(share, tmp_path, only):
    out = tmp_path / "out"
    transfer(share, out, stop_after=[0, 1])
    transfer(share, out, only=[only], stop_after=())
    for _ in range(2):
        transfer(share, out, only=[only])
        assert [name.rpartition("/")[2] for name in files_in(out)] == [only]
    assert transfer(share, out, overwrite=True) == (set() if only == "note" else {2})
    assert files_in(out) == FILES and not list(tmp_path.glob(".*"))


def test_a_fetch_of_part_leaves_nothing_behind_if_nothing_was_saved(share, tmp_path):
    transfer(share, tmp_path / "out", only=["note"])
    assert not list(tmp_path.glob(".*"))


async def test_a_fetch_of_part_keeps_the_saved_blocks_of_other_segments(share, tmp_path):
    async with Node("127.0.0.1:0") as seeder, Node("127.0.0.1:0") as node:
        link = Link.parse((await seeder.seed(share)).link)
        target = Target(tmp_path / "out", link.id)
        target.prepare(Source.scan(share).manifest)
        for index in 0, 1:
            target.journal.append(index, Saved([], b""))
        target.close()
        await node.fetch(link, tmp_path / "out", only="a.txt")
    assert target.journal.segments() == [0, 1]


def listed(share, *patterns):
    return [entry.path.decode() for entry in Source.scan(share, options=SourceOptions(patterns)).entries]


def test_what_is_excluded_from_a_share_is_not_even_looked_at(share, monkeypatch):
    def lstat(name, real=os.lstat, **options):
        assert name not in (b"note", b"a.txt")
        return real(name, **options)

    monkeypatch.setattr(os, "lstat", lstat)
    assert listed(share, "note", "docs/", "nothing") == ["large"]
    assert listed(share, "*.txt", "/note", "large/") == ["docs", "docs/b.md", "large"]


@pytest.mark.parametrize("name", ["plain", "it's [a] *", "new\nline"])
def test_an_unreadable_entry_is_reported_with_the_pattern_that_leaves_it_out(share, monkeypatch, name):
    def open_(path, *arguments, real=os.open, **options):
        if path == name.encode():
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return real(path, *arguments, **options)

    before = listed(share)
    make(share, {f"docs/{name}": b"file", f"{name}/inner": b"folder"})
    monkeypatch.setattr(os, "open", open_)
    patterns = []
    for _ in range(2):
        with pytest.raises(StorageError, match="permission denied") as raised:
            listed(share, *patterns)
        patterns += shlex.split(str(raised.value).partition("--exclude")[2].removesuffix("."))
    assert listed(share, *patterns) == before
