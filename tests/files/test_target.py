import os
import resource
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from p2pfountain.errors import StorageError
from p2pfountain.files import system_linux
from p2pfountain.files.source.source import Source
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.staging.names import NameRules
from p2pfountain.files.target.target import Target
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest, Segment

ID = bytes(32)


@pytest.fixture
def out(tmp_path):
    (tmp_path / "into").mkdir()
    return tmp_path / "into" / "out"


@pytest.fixture(params=["native", "portable"])
def system(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(system_linux, "_function", lambda name, signature: None)


def segment(holder, index):
    buffer = memoryview(bytearray(SEGMENT_SIZE))
    holder.read(index, buffer)
    return buffer


def fill(path, out, only=None, id=ID, **options):
    """A target with the segments in `only`, or else all, written last to first from two threads."""
    source, target = Source.scan(path), Target(out, id, TargetOptions(**options))
    segments = source.manifest.segments
    wanted = set(range(len(segments)) if only is None else only) - target.prepare(source.manifest)

    def copy(index):
        target.write(index, segment(source, index)[: segments[index].length])

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(copy, sorted(wanted, reverse=True)))
    return target


def kept(path, out, id=ID):
    with closing(Target(out, id)) as target:
        return target.prepare(Source.scan(path).manifest)


def same(one, other):
    return Source.scan(one).manifest == Source.scan(other).manifest


def staged(target):
    return target.scratch.parent / "data"


@pytest.mark.parametrize("share", ["tree", "large_file"])
def test_a_share_arrives_as_it_was_and_only_when_whole(request, share, out, system):
    path = request.getfixturevalue(share)
    target = fill(path, out)
    (target.scratch / "blocks").touch()
    before = segment(target, 0)
    assert not out.exists()
    target.finish()
    target.close()
    assert segment(target, 0).obj == before.obj
    assert same(path, out)
    assert os.listdir(out.parent) == ["out"]


@pytest.mark.parametrize("make", ["touch", "mkdir"])
def test_an_empty_share_arrives_under_the_longest_name(tmp_path, out, make):
    getattr(tmp_path / "empty", make)()
    fill(tmp_path / "empty", out.with_name("n" * 255)).finish()
    assert same(tmp_path / "empty", out.with_name("n" * 255))


def test_many_files_need_few_descriptors(tmp_path, out, system):
    (tmp_path / "many").mkdir()
    for number in range(100):
        (tmp_path / "many" / str(number)).write_bytes(b"x" * number)
    before = len(os.listdir("/dev/fd"))
    target = fill(tmp_path / "many", out)
    assert len(os.listdir("/dev/fd")) <= before + 1
    target.finish()
    assert same(tmp_path / "many", out)


def test_an_unusable_place_is_refused_at_once(out):
    out.symlink_to("nowhere")
    os.mkfifo(out.with_name("pipe"))
    with pytest.raises(StorageError, match="it is a symlink"):
        Target(out, ID, named=False)
    with pytest.raises(StorageError, match="there is no folder"):
        Target(out / "below", ID)
    with pytest.raises(StorageError, match="pipe or socket"):
        Target(out.with_name("pipe"), ID, TargetOptions(overwrite=True))
    with pytest.raises(StorageError, match="too long"):
        Target(out.with_name("n" * 300), ID)


def test_nothing_is_left_if_nothing_was_written(tree, out):
    Target(out, ID).close()
    fill(tree, out, only=[]).close()
    assert os.listdir(out.parent) == []


def test_blocks_in_scratch_are_kept(tree, out):
    with closing(fill(tree, out, only=[])) as target:
        (target.scratch / "blocks").touch()
    kept(tree, out)
    assert (target.scratch / "blocks").exists()


def test_work_is_resumed_and_damage_is_fetched_again(large_file, out):
    target = fill(large_file, out, only=[0, 2])
    target.close()
    assert kept(large_file, out) == {0, 2}
    with staged(target).open("r+b") as file:
        file.write(b"damage")
        file.seek(0, os.SEEK_END)
        file.write(b"and a tail")
    assert kept(large_file, out) == {2}
    fill(large_file, out).finish()
    assert same(large_file, out)


def test_strays_in_staging_are_removed_and_not_followed(tree, out, tmp_path):
    (tmp_path / "outside").mkdir()
    target = fill(tree, out)
    target.close()
    shutil.rmtree(staged(target) / "a")
    (staged(target) / "a").symlink_to(tmp_path / "outside")
    (staged(target) / "stray" / "deep").mkdir(parents=True)
    assert kept(tree, out) == {1, 2, 3, 4}
    fill(tree, out).finish()
    assert same(tree, out)
    assert os.listdir(tmp_path / "outside") == []


def test_a_symlink_in_the_place_of_staging_is_refused(tree, out, tmp_path):
    out.with_name(".out.p2pfountain").symlink_to(tree)
    with pytest.raises(StorageError, match="in the way"):
        kept(tree, out)
    assert (tree / "run").exists()


def test_another_share_waits_for_the_lock_and_then_starts_afresh(tree, large_file, out):
    with closing(fill(tree, out, only=[0])) as first:
        with pytest.raises(StorageError, match="another fetch"):
            kept(large_file, out, id=b"1" * 32)
        segment(first, 0)
    fill(large_file, out, id=b"1" * 32).finish()
    assert os.listdir(out.parent) == ["out"]


@pytest.mark.parametrize(("share", "make"), [("tree", "mkdir"), ("large_file", "touch")])
def test_what_appeared_meanwhile_is_not_replaced(request, share, make, out, system):
    path = request.getfixturevalue(share)
    with closing(fill(path, out)) as target:
        getattr(out, make)()
        with pytest.raises(StorageError, match="already exists"):
            target.finish()
    assert Source.scan(out).manifest.size == 0
    fill(path, out, only=[], overwrite=True).finish()
    assert same(path, out)


def test_a_file_that_vanishes_from_staging_never_makes_a_wrong_result(tree, out):
    with closing(fill(tree, out)) as target:
        (staged(target) / "large").unlink()
        with pytest.raises(StorageError, match="large: no such file"):
            target.write(1, segment(Source.scan(tree), 1))
        with pytest.raises(StorageError, match="files were removed"):
            target.finish()


def test_overwrite_replaces_only_what_the_share_names(tree, out, tmp_path):
    (tmp_path / "outside").mkdir()
    (out / "a.b").mkdir(parents=True)
    (out / "a").symlink_to(tmp_path / "outside")
    (out / "run").symlink_to(tmp_path / "outside" / "run")
    (out / "large").write_text("old")
    (out / "mine").write_text("mine")
    fill(tree, out, overwrite=True).finish()
    assert os.listdir(tmp_path / "outside") == []
    (out / "mine").unlink()
    assert same(tree, out)


def test_overwrite_does_not_put_a_file_over_a_full_folder(tree, large_file, out):
    (out / "run" / "mine").mkdir(parents=True)
    for share, cause in ((tree, "not empty.*--delete"), (large_file, "as a folder.*-d")):
        with pytest.raises(StorageError, match=cause):
            fill(share, out, overwrite=True)
    assert os.listdir(out.parent) == ["out"]


def test_segments_can_be_read_at_each_step_of_an_overwrite(tree, out, monkeypatch):
    out.mkdir()
    (out / "a.b").write_text("old")
    target = fill(tree, out, overwrite=True)
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), segment(target, 0)))
    target.finish()
    (out / "large").write_bytes(bytes(SEGMENT_SIZE))
    with pytest.raises(StorageError, match="large: it has changed"):
        segment(target, 1)


def test_free_space_is_checked_first(out, monkeypatch):
    usage = shutil.disk_usage(out.parent)._replace(free=SEGMENT_SIZE)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(StorageError, match=r"Free 4\.8 MB"):
        Target(out, ID).prepare(Manifest.of_file([Segment(SEGMENT_SIZE, ID)] * 2))
    assert os.listdir(out.parent) == []


def test_a_file_size_limit_is_explained_and_the_work_kept(large_file, out):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(fill(large_file, out, only=[0])) as target:
        resource.setrlimit(resource.RLIMIT_FSIZE, (SEGMENT_SIZE + 10, limits[1]))
        try:
            with pytest.raises(StorageError, match="out: file too large"):
                target.write(1, segment(Source.scan(large_file), 1))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert kept(large_file, out) == {0}


def test_a_name_that_is_too_long_is_reported_before_the_transfer(out):
    with pytest.raises(StorageError, match=r"out/n+: the name is too long"):
        Target(out, ID).prepare(Manifest([Entry(b"n" * 300, Kind.FILE)], [], True))


@pytest.mark.parametrize(
    ("rule", "names", "cause"),
    [
        ("ignores_case", [b"Read", b"read"], "cannot tell it from Read"),
        ("ignores_composition", ["e\u0301".encode(), "\xe9".encode()], "cannot tell it from"),
        ("needs_utf8", [b"\xff"], "only UTF-8"),
        *[("reserves_names", [name], "reserves") for name in (b"..\\x", b"c:x", b"d/NUL.txt", b".. ")],
    ],
)
def test_names_that_a_file_system_cannot_hold_are_reported(rule, names, cause):
    entries = [Entry(name, Kind.FILE) for name in names]
    NameRules(255, 4095).check(entries, b"", b"out")
    with pytest.raises(StorageError, match=cause):
        NameRules(255, 4095, **{rule: True}).check(entries, b"", b"out")
