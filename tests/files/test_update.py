"""Fetching part of a share, and fetching over a copy of it."""

import os
import shutil
from contextlib import closing

import pytest

from p2pfountain.errors import FountainError, InputError, StorageError
from p2pfountain.files import system
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest
from p2pfountain.formats.selection import Selection

PATHS = ["a/", "a/b/", "a/b/x.txt", "a/y.jpg", "b", "e\u0301", "film [1999]", "x.txt"]
LISTING = Manifest(
    [Entry(path.rstrip("/").encode(), Kind.FOLDER if path[-1] == "/" else Kind.FILE) for path in PATHS],
    [],
    True,
)


@pytest.fixture
def copy(tree, tmp_path):
    return shutil.copytree(tree, tmp_path / "into" / "copy", symlinks=True)


def fetch(tree, out, before_finish=lambda: None, **options):
    """The segments that had to be fetched."""
    source, buffer = Source.scan(tree), memoryview(bytearray(SEGMENT_SIZE))
    with closing(Target(out, bytes(32), TargetOptions(**options))) as target:
        found = target.prepare(source.manifest)
        missing = target.wanted.keys() - found
        for index in missing:
            source.read(index, buffer)
            target.write(index, buffer[: source.manifest.segments[index].length])
        before_finish()
        target.finish()
    return missing


def stamps(root):
    return {str(p.relative_to(root)): p.lstat().st_ino for p in root.rglob("*")}


def spoil(path, at=0):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"??")


@pytest.mark.parametrize(
    ("pattern", "picked"),
    [
        ("*.txt", "a a/b a/b/x.txt x.txt"),
        ("/*.txt", "x.txt"),
        ("./x.txt", "x.txt"),
        ("a/*.*", "a a/y.jpg"),
        ("a/**/*.???", "a a/b a/b/x.txt a/y.jpg"),
        ("a/**", "a a/b a/b/x.txt a/y.jpg"),
        ("b", "a a/b a/b/x.txt b"),
        ("b/", "a a/b a/b/x.txt"),
        ("[!a-x].*", "a a/y.jpg"),
        ("film [1999]", "film [1999]"),
        ("\xe9", "e\u0301"),
    ],
)
def test_patterns(pattern, picked):
    assert b" ".join(entry.path for entry in Selection([pattern]).pick(LISTING)).decode() == picked


@pytest.mark.parametrize("pattern", ["", "/", "[", "[z-a]", "X.TXT", "a?b", "../a", "\\", "\x1b"])
def test_a_pattern_that_matches_nothing_is_refused(pattern):
    with pytest.raises(InputError, match="nothing") as raised:
        Selection(["a", "a/b", pattern]).pick(LISTING)
    assert str(raised.value).isprintable()


def test_overwrite_fetches_what_differs_and_leaves_the_rest_alone(tree, copy):
    spoil(copy / "large", SEGMENT_SIZE)
    spoil(copy / "a/one")
    (copy / "run").chmod(0o644)
    before, old = stamps(copy), Source.scan(copy).manifest

    def unharmed():
        assert Source.scan(copy).manifest == old

    assert fetch(tree, copy, unharmed, overwrite=True) == {0, 2}
    assert Source.scan(copy).manifest == Source.scan(tree).manifest
    assert {name for name, _ in stamps(copy).items() - before.items()} == {"large", "a/one", "run"}


@pytest.mark.parametrize(("size", "missing"), [(SEGMENT_SIZE + 5, {1, 2}), (3 * SEGMENT_SIZE, set())])
def test_a_file_of_another_length_is_reused(large_file, tmp_path, size, missing):
    os.truncate(shutil.copy(large_file, tmp_path / "copy"), size)
    assert fetch(large_file, tmp_path / "copy", overwrite=True) == missing
    assert (tmp_path / "copy").read_bytes() == large_file.read_bytes()


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kept_file_that_changes_meanwhile_is_noticed(tree, copy, overwrite):
    with pytest.raises(StorageError, match="one: it was changed during"):
        fetch(tree, copy, lambda: (copy / "a/one").write_text("new"), overwrite=overwrite)


@pytest.mark.parametrize(
    "change",
    [
        lambda copy: spoil(copy / "large"),
        lambda copy: spoil(copy / "a/two"),
        lambda copy: (copy / "a/extra").touch(),
        lambda copy: (copy / "run").chmod(0o644),
        lambda copy: (copy / "up").unlink(),
        lambda copy: (copy / "a/empty folder").rmdir(),
        lambda copy: (copy / "a").symlink_to((copy / "a").rename(copy.parent.parent / "moved")),
    ],
)
def test_without_overwrite_only_an_identical_copy_passes(tree, copy, change):
    assert fetch(tree, copy) == set()
    change(copy)
    before = stamps(copy.parent)
    with pytest.raises(StorageError, match="already exists, and differs"):
        fetch(tree, copy)
    assert stamps(copy.parent) == before


def test_part_of_a_segment_is_compared_once_it_is_fetched(tree, tmp_path):
    assert fetch(tree, tmp_path / "part", only=["one"]) == fetch(tree, tmp_path / "part", only=["one"]) == {0}
    spoil(tmp_path / "part/a/one")
    with pytest.raises(StorageError, match="differs from the share at a/one"):
        fetch(tree, tmp_path / "part", only=["one"])


def test_checking_shows_progress_and_stops_when_told(large_file, tmp_path, monkeypatch):
    target, seen = Target(shutil.copy(large_file, tmp_path / "copy"), bytes(32)), []
    manifest, read_into = Source.scan(large_file).manifest, system.read_into

    def read(*arguments):
        seen.append(target.checking)
        if len(seen) == 2:
            target.abort()
        return read_into(*arguments)

    monkeypatch.setattr(system, "read_into", read)
    with pytest.raises(FountainError, match="stopped"):
        target.prepare(manifest)
    assert seen == [(0, manifest.size), (SEGMENT_SIZE, manifest.size)]
