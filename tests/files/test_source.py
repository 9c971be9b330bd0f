import os
import subprocess
import sys
import time

import pytest

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files.source.source import Source
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest

# Longer than a tick of the clock that stamps files.
TICK = 0.02


def read(source, index):
    source.read(index, memoryview(bytearray(SEGMENT_SIZE)))


def test_a_single_file_is_described_by_its_bytes_alone(large_file, tmp_path):
    large_file.chmod(0o755)
    (tmp_path / "alias").symlink_to(large_file)
    source = Source.scan(tmp_path / "alias")
    assert source.name == "alias"
    assert source.manifest.encode() == Manifest.of_bytes(large_file.read_bytes()).encode()
    read(source, 2)


def test_a_tree_is_listed_without_following_symlinks_or_opening_pipes(tree, monkeypatch):
    os.mkfifo(tree / "pipe\x1b")
    warnings = []
    monkeypatch.chdir(tree)
    source = Source.scan(".", warn=warnings.append)
    assert source.name == "tree"
    assert Entry(b"up", Kind.SYMLINK, 0, b"..") in source.manifest.entries
    assert [r"pipe\x1b" in warning for warning in warnings] == [True]
    assert Manifest.decode(source.manifest.encode()) == source.manifest


def test_progress_is_reported_and_can_abort(large_file):
    reports = []
    size = Source.scan(large_file, lambda *report: reports.append(report)).manifest.size
    assert reports == [(done, size) for done in (0, SEGMENT_SIZE, 2 * SEGMENT_SIZE, size)]

    def abort(done, total):
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        Source.scan(large_file, abort)


def test_what_cannot_be_seeded_is_explained(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in (
        (tmp_path / "missing", "no such file"),
        ("", "empty path"),
        (tmp_path / "pipe", "pipe,"),
    ):
        with pytest.raises(InputError, match=cause):
            Source.scan(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes().upper()), "it has changed"),
        (lambda path: path.write_bytes(b""), "it was cut short"),
        (lambda path: path.unlink(), "it is gone"),
        (lambda path: (path.unlink(), os.mkfifo(path)), "it was cut short"),
    ],
)
def test_a_spoiled_file_is_named_and_not_served(tree, spoil, cause):
    source = Source.scan(tree)
    time.sleep(TICK)
    spoil(tree / "a" / "two")
    with pytest.raises(StorageError, match=f"a/two: {cause}"):
        read(source, 0)
    read(source, 1)


def test_a_file_that_is_still_being_written_is_refused(large_file):
    def append(done, total):
        time.sleep(TICK)
        with large_file.open("ab") as file:
            file.write(b"more")

    with pytest.raises(StorageError, match="changed while"):
        Source.scan(large_file, append)


def test_nothing_heavy_is_imported():
    modules = ", ".join(
        f"p2pfountain.{name}"
        for name in ("files.source.source", "files.target.target", "formats.link", "formats.head")
    )
    code = f"import sys, {modules}; assert not {{'numpy', 'trio'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("by_descriptor", [True, False])
@pytest.mark.parametrize("swapped", ["", "a", "a/one"])
def test_a_symlink_that_was_swapped_in_is_not_followed(tree, tmp_path, monkeypatch, swapped, by_descriptor):
    monkeypatch.setattr("p2pfountain.files.tree._BY_DESCRIPTOR", by_descriptor)
    source = Source.scan(tree)
    (tree / swapped).rename(tmp_path / "moved")
    (tree / swapped).symlink_to(tmp_path / "moved")
    with pytest.raises(StorageError, match="it is gone"):
        read(source, 0)
    (tree / swapped).unlink()
    (tmp_path / "moved").rename(tree / swapped)
    read(source, 0)


def test_a_folder_that_is_sorted_in_runs_keeps_its_order(tmp_path, monkeypatch):
    monkeypatch.setattr("p2pfountain.files.tree._SORT_RUN", 3)
    names = [b"%02d" % number for number in range(20)]
    for name in names:
        (tmp_path / name.decode()).touch()
    assert [entry.path for entry in Source.scan(tmp_path).manifest.entries] == names
