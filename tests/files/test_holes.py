"""Zeros become holes, and other files are searched only as far as that is worth it."""

import os

import pytest
from on_disk import make, noise

from p2pfountain.files.target.existing import old_chunks, old_files
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.selection import Selection

IMAGE = bytes(SEGMENT_SIZE + 300_000) + noise(100_000) + bytes(2 * SEGMENT_SIZE)
MANIFEST = Manifest.of_bytes(IMAGE)


def write(target, index):
    target.write(index, memoryview(IMAGE)[index * SEGMENT_SIZE : (index + 1) * SEGMENT_SIZE])


def test_zeros_need_no_fetching_and_no_room(tmp_path, disks):
    target = Target(disks.tmpfs(tmp_path / "small", "size=6m") / "image", bytes(32))
    assert target.prepare(MANIFEST) == {0, 2}
    target.read(2, out := memoryview(bytearray(b"x" * SEGMENT_SIZE)))
    assert out.obj == bytes(SEGMENT_SIZE)
    write(target, 3)
    write(target, 1)
    target.finish()
    assert target.path.read_bytes() == IMAGE
    assert target.path.stat().st_blocks * 512 < 250_000


@pytest.mark.parametrize("damaged_at", [None, 70_000, SEGMENT_SIZE + 70_000])
def test_a_resume_keeps_a_segment_with_holes_and_clears_damage_in_one(tmp_path, damaged_at):
    first = Target(tmp_path / "image", bytes(32))
    first.prepare(MANIFEST)
    write(first, 1)
    first.close()
    if damaged_at:
        with next(tmp_path.rglob("data")).open("r+b") as staged:
            os.pwrite(staged.fileno(), b"x", damaged_at)
    second = Target(tmp_path / "image", bytes(32))
    missing = {0, 1, 2, 3} - second.prepare(MANIFEST)
    assert missing == ({1} if damaged_at and damaged_at > SEGMENT_SIZE else set())
    for index in missing:
        write(second, index)
    second.finish()
    assert second.path.read_bytes() == IMAGE


def test_changed_files_are_always_searched_and_unnamed_before_unchanged(tmp_path, monkeypatch):
    monkeypatch.setattr(old_files, "LEAST_SEARCHED", 0)
    make(tmp_path, dict.fromkeys(["changed", "kept", "other", ".p2pfountain-work/x"], bytes(320)))
    (tmp_path / "link").symlink_to("other")
    files = old_files.OldFiles(PathSet([b"changed", b"kept"]), Selection(), lambda: None)
    files.add(bytes(tmp_path), kept={b"kept"})
    searched = [[part.path.decode() for part in files.worth_searching(missing)] for missing in (1, 10, 99)]
    assert searched == [["changed"], ["changed", "other"], ["changed", "kept", "other"]]


def test_a_file_is_cut_the_same_whatever_the_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(old_chunks, "_BATCH", 30_000)
    data = noise(200_000)
    target = Target(make(tmp_path / "old", data), bytes(32), TargetOptions(overwrite=True))
    target.prepare(Manifest.of_bytes(b"other"))
    old = target.old_chunks()
    target.close()
    assert all(old.position_of(key) is not None for key in old.chunker.cut(memoryview(data), [len(data)]))


@pytest.mark.parametrize(("size", "bits"), [(1 << 28, 11), (10 << 30, 12), (100 << 30, 16)])
def test_a_larger_copy_gets_larger_chunks(size, bits, monkeypatch):
    monkeypatch.setattr(old_chunks, "KeyTable", lambda expected, most: {})
    assert old_chunks.OldChunks([old_chunks.Part(b"", b"", 0, size)], bytes(32)).chunker.size_bits == bits
