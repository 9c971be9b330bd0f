import os
import stat
import time
from types import SimpleNamespace

import pytest

from p2pfountain.errors import StorageError
from p2pfountain.files.source import hash_cache, stamps
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.source import Source
from p2pfountain.files.state import StateFolder
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE

SECOND = 10**9


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """One to which every file looks long settled."""
    monkeypatch.setattr(stamps, "time", SimpleNamespace(time_ns=lambda: time.time_ns() + 60 * SECOND))
    return HashCache(tmp_path / "state")


def hashed(path, cache):
    """How many bytes a scan had to hash. Its manifest must be that of a scan with no cache."""
    reports = []
    source = Source.scan(path, lambda done, total: reports.append(total - done), cache=cache)
    assert source.manifest == Source.scan(path).manifest
    return reports[0]


def test_a_record_is_private_versioned_and_checked(tmp_path):
    state = StateFolder(tmp_path / "a" / "state")
    assert state.load("record", 1) is None
    state.save("record", 1, b"secret")
    assert state.load("record", 1) == b"secret"
    path = state.path / "record"
    assert [stat.S_IMODE(each.stat().st_mode) for each in (state.path, path)] == [0o700, 0o600]
    with pytest.raises(StorageError, match="version 1, not 2"):
        state.load("record", 2)
    good = path.read_bytes()
    for at in range(len(good)):
        for bad in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(bad)
            with pytest.raises(StorageError, match="damaged"):
                state.load("record", 1)


def test_a_failed_save_leaves_the_old_record(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    state = StateFolder(tmp_path)
    state.save("record", 1, b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match="no space left"):
        state.save("record", 1, b"new")
    assert (os.listdir(tmp_path), state.load("record", 1)) == (["record"], b"old")


def test_the_lock_has_one_holder_and_stops_no_other_use(tmp_path):
    with StateFolder(tmp_path).lock():
        with pytest.raises(StorageError, match="another node"), StateFolder(tmp_path).lock():
            pass
        StateFolder(tmp_path).save("record", 1, b"x")
    with StateFolder(tmp_path).lock():
        assert StateFolder(tmp_path).load("record", 1) == b"x"


def test_only_what_changed_is_hashed_again(tree, cache):
    assert hashed(tree, cache) > 2 * SEGMENT_SIZE
    assert hashed(tree, cache) == 0
    before = (tree / "A").stat()
    time.sleep(0.02)
    (tree / "A").write_bytes(b"BBB")
    os.utime(tree / "A", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert hashed(tree, cache) == Source.scan(tree).manifest.segments[0].length < 100


def test_a_damaged_cache_costs_hashing(large_file, cache):
    size = hashed(large_file, cache)
    (record,) = cache.folder.path.iterdir()
    data = bytearray(record.read_bytes())
    data[50] ^= 1
    record.write_bytes(data)
    assert [hashed(large_file, cache), hashed(large_file, cache)] == [size, 0]


@pytest.mark.parametrize(
    ("changed", "trusted"), [(100.49, False), (100.25, True), (99, False), (98, True), (500.5, False)]
)
def test_a_stamp_within_a_tick_of_the_scan_is_not_trusted(monkeypatch, changed, trusted):
    monkeypatch.setattr(stamps, "time", SimpleNamespace(time_ns=lambda: int(100.5 * SECOND)))
    seen = stamps.Stamps()
    seen.add(b"", SimpleNamespace(st_size=1, st_ino=1, st_mtime_ns=0, st_ctime_ns=int(changed * SECOND)))
    assert bool(seen.fingerprint([(Entry(b"", Kind.FILE, 1), 0, slice(0, 1))])) == trusted


def test_a_hash_that_serving_disproves_is_dropped(large_file, cache):
    size, root = hashed(large_file, cache), os.fsencode(large_file.resolve())
    cache.save(root, [(key, bytes(32)) for key in cache.load(root)])
    with pytest.raises(StorageError, match="has changed"):
        Source.scan(large_file, cache=cache).read(0, memoryview(bytearray(SEGMENT_SIZE)))
    assert hashed(large_file, cache) == size


@pytest.mark.parametrize(
    ("limit", "value"), [("MOST_RECORDS", 2), ("MOST_BYTES", 250), ("LONGEST_UNUSED", 50)]
)
def test_the_least_recently_used_records_are_pruned(cache, monkeypatch, limit, value):
    pair = [(bytes(32), bytes(32))]
    for root in (b"used", b"unused"):
        cache.save(root, pair)
    (cache.folder.path / "not ours").touch()
    for path in cache.folder.path.iterdir():
        os.utime(path, (0, time.time() - 100))
    cache.load(b"used")
    monkeypatch.setattr(hash_cache, limit, value)
    HashCache(cache.state.path).save(b"new", pair)
    assert [cache.load(root) for root in (b"used", b"unused", b"new")] == [dict(pair), {}, dict(pair)]
    assert (cache.folder.path / "not ours").exists()


@pytest.mark.parametrize("state", ["a/state", "."])
def test_state_inside_a_share_is_left_out(tree, state):
    manifest, warnings = Source.scan(tree).manifest, []
    assert Source.scan(tree, warn=warnings.append, cache=HashCache(tree / state)).manifest == manifest
    assert ["state folder" in warning for warning in warnings] == [True]
