from contextlib import suppress

import msgpack
import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pfountain.errors import InputError
from p2pfountain.formats.entries import MAX_DEPTH, MAX_ENTRIES
from p2pfountain.formats.head import MAX_HEAD_SIZE, MAX_INLINE_SIZE, Head
from p2pfountain.formats.manifest import (
    DIGEST_SIZE,
    LARGE_FILE_SIZE,
    MAX_MANIFEST_SIZE,
    SEGMENT_SIZE,
    Manifest,
    digest,
    segment_lengths,
)
from p2pfountain.kernels.sizes import BLOCK_SIZE

FILE, EXECUTABLE, FOLDER, SYMLINK = range(4)
START = (1, "online", 1, BLOCK_SIZE)
steady = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def packed(*values):
    return b"".join(map(msgpack.packb, values))


def folder(*entries, segments=()):
    return packed(*START, len(entries), *sum(entries, ()), len(segments), *sum(segments, ()))


def decode_head(encoded):
    return Head.decode(encoded, blake3(encoded, derive_key_context="p2pfountain 1 share id").digest())


TREE = folder(
    (0, b"a", FOLDER, 0),
    (1, b"x", EXECUTABLE, 3),
    (0, b"a.b", SYMLINK, b"../up"),
    (0, b"\xff", FILE, 0),
    segments=[(3, digest(b"abc"))],
)


def test_a_tree_is_decoded():
    manifest = Manifest.decode(TREE)
    assert [entry.path for entry in manifest.entries] == [b"a", b"a/x", b"a.b", b"\xff"]
    assert (manifest.is_folder, manifest.size) == (True, 3)


@pytest.mark.parametrize(("size", "count"), [(0, 0), (1, 1), (SEGMENT_SIZE, 1), (SEGMENT_SIZE + 1, 2)])
def test_a_single_file_round_trips(size, count):
    manifest = Manifest.of_bytes(bytes(size))
    assert (manifest.size, len(manifest.segments), manifest.is_folder) == (size, count, False)
    assert Manifest.decode(manifest.encode()) == manifest


def test_small_files_share_a_segment_and_large_ones_do_not():
    assert list(segment_lengths([1, 0, 2, SEGMENT_SIZE + 5, 7])) == [3, SEGMENT_SIZE, 5, 7]
    small = LARGE_FILE_SIZE - 1
    assert list(segment_lengths([small, small, 2, 1, LARGE_FILE_SIZE])) == [SEGMENT_SIZE, 1, LARGE_FILE_SIZE]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        *[(folder((0, name, FILE, 0)), "plain name") for name in (b"..", b".", b"", b"/etc", b"a/b", b"a\0")],
        (folder((0, b"a", FILE, 0), (0, b"a", FOLDER, 0)), "repeated"),
        (folder((0, b"a", FOLDER, 0), (1, b"z", FILE, 0), (0, b"a", SYMLINK, b"/")), "repeated"),
        (folder((0, b"b", FILE, 0), (0, b"\x1b", FILE, 0)), r"'\\x1b' is repeated or out of order"),
        (folder((0, b"a", SYMLINK, b"/"), (1, b"x", FILE, 0)), "inside a folder"),
        (folder((0, b"a", FOLDER, 0), (0, b"b", FILE, 0), (1, b"x", FILE, 0)), "inside a folder"),
        (folder((-1, b"a", FILE, 0)), "inside a folder"),
        (folder(*[(depth, b"a", FOLDER, 0) for depth in range(MAX_DEPTH + 1)]), "limits"),
        (folder((0, b"a" * 4096, FILE, 0)), "limits"),
        (folder((0, b"a", SYMLINK, b"")), "target"),
        (folder((0, b"a", 4, 0)), "kind"),
        (folder((0, b"a", FILE, -1)), "size"),
        (folder((0, "a", FILE, 0)), "malformed"),
        (folder((0, b"a", FILE, 1)), "differ in size"),
        (folder(segments=[(0, bytes(32))]), "length"),
        (folder(segments=[(SEGMENT_SIZE + 1, bytes(32))]), "length"),
        (folder(segments=[(1, bytes(31))]), "hash"),
        (packed(*START, MAX_ENTRIES + 1), "limit"),
        (packed(*START, [[0]]), "malformed"),
        (b"\xcc" + TREE, "canonical"),
        (TREE + b"\0", "canonical"),
        (TREE[:-1], "cut short"),
        (b"", "version"),
        (packed(3, {"anything": 1}), "Upgrade"),
        (packed(1, "other", 1, BLOCK_SIZE), "Upgrade"),
        (packed(1, "online", 2, BLOCK_SIZE), "Upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_manifest_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        Manifest.decode(data)


@steady
@given(st.integers(0, len(TREE)), st.integers(0, 3), st.binary(max_size=4))
def test_a_damaged_manifest_is_refused_or_still_sound(at, cut, patch):
    with suppress(InputError):
        paths = [entry.path for entry in Manifest.decode(TREE[:at] + patch + TREE[at + cut :]).entries]
        assert len(set(paths)) == len(paths)
        assert not {b"", b".", b".."} & {name for path in paths for name in path.split(b"/")}


@pytest.mark.parametrize("size", [1, MAX_INLINE_SIZE, MAX_INLINE_SIZE + 1, SEGMENT_SIZE + 1])
def test_a_head_holds_the_manifest_or_its_pieces(size):
    data = bytes(size)
    head = Head.of(data)
    assert len(head.encoded) <= MAX_HEAD_SIZE
    assert Head.decode(head.encoded, head.id) == head
    expected = (data, []) if size <= MAX_INLINE_SIZE else (None, list(Manifest.of_bytes(data).segments))
    assert (head.inline, head.segments) == expected


def test_the_head_of_the_largest_manifest_fits():
    pieces = MAX_MANIFEST_SIZE // SEGMENT_SIZE
    assert len(decode_head(packed(1, MAX_MANIFEST_SIZE, bytes(DIGEST_SIZE * pieces))).segments) == pieces
    with pytest.raises(InputError, match="limit"):
        decode_head(packed(1, MAX_MANIFEST_SIZE + 1, bytes(DIGEST_SIZE * (pieces + 1))))


def test_a_bad_head_is_refused():
    with pytest.raises(InputError, match="does not match the id"):
        Head.decode(Head.of(TREE).encoded, bytes(32))
    with pytest.raises(InputError, match="Upgrade"):
        decode_head(packed(2))
    for encoded in (packed(1, 2, b"x"), packed(1, 1000, b"x"), packed(1, 1, b"x", 0), packed(1, 0, b"")):
        with pytest.raises(InputError, match="malformed"):
            decode_head(encoded)


@steady
@given(st.binary(max_size=12))
def test_any_head_is_read_or_refused(tail):
    with suppress(InputError):
        assert decode_head(b"\x01" + tail).inline


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ((0o755, 0, 0o4755, 0), "malformed"),
        ((0o2755, 0, 0o755, 0), "its top is malformed"),
        ((0o755, 0, 0o1755, 0), "malformed"),
        ((0o755, 0, -1, 0), "malformed"),
        ((0o755, 0, 0o755, 1 << 63), "malformed"),
        ((0o755, 0, 0o755, 1.5), "malformed"),
        ((0o755, 0, 0o644, 0), "does not agree"),
        ((0o755, 0, 0o755), "cut short"),
        ((0o755, 0, 0o755, 0, 0), "canonical"),
    ],
)
def test_bad_attributes_are_refused(attributes, cause):
    with pytest.raises(InputError, match=cause):
        Manifest.decode(packed(2, *START[1:], 1, 0, b"run", EXECUTABLE, 0, 0, *attributes))
