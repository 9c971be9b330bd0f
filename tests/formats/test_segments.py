import gc
import tracemalloc

import msgpack
import pytest

from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.scalars import pack_scalars
from p2pfountain.formats.segments import Segment, Segments


def numbered(count):
    return [Segment(number + 1, number.to_bytes(32, "big")) for number in range(count)]


@pytest.mark.parametrize("count", [0, 1, 5])
def test_segments_behave_as_a_list(count):
    listed = numbered(count)
    segments = Segments(listed)
    assert (len(segments), list(segments), list(reversed(segments))) == (count, listed, listed[::-1])
    assert [segments[index] for index in range(-count, count)] == listed * 2
    assert list(segments.lengths) == [segment.length for segment in listed]
    assert list(segments[1::2]) == listed[1::2]
    assert segments[:2] + segments[2:] == segments != Segments(numbered(2))
    for index in (count, -count - 1):
        with pytest.raises(IndexError):
            segments[index]


def test_a_digest_of_another_size_is_refused():
    with pytest.raises(ValueError, match="32 bytes, not 31"):
        Segments([(1, bytes(31))])


def test_packing_in_batches_changes_no_byte():
    assert pack_scalars(range(40_000)) == b"".join(map(msgpack.packb, range(40_000)))


def test_a_decoded_manifest_keeps_no_object_for_each_segment():
    count = 20_000
    encoded = Manifest.of_file(numbered(count)).encode()
    tracemalloc.start()
    try:
        manifest = Manifest.decode(encoded)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(manifest.segments) == count
    assert held < 100 * count


def test_entries_behave_as_a_list():
    listed = [
        Entry(b"a", Kind.FOLDER),
        Entry(b"a/b", Kind.SYMLINK, 0, b".."),
        Entry(b"c", Kind.EXECUTABLE, 2**64 - 1),
    ]
    entries = Entries(listed)
    assert list(entries) == listed and [entries[index] for index in range(-3, 3)] == listed * 2
    assert all(ours.kind is theirs.kind for ours, theirs in zip(entries, listed, strict=True))
    assert entries[1:] == Entries(listed[1:]) != entries
    for short, index in ((entries, 3), (entries, -4), (Entries(), 0)):
        with pytest.raises(IndexError):
            short[index]


def test_a_decoded_folder_gives_the_collector_no_object_for_each_entry():
    entries = [Entry(b"%05d" % number, Kind.FILE, 1) for number in range(20_000)]
    encoded = Manifest(entries, [Segment(1, bytes(32))] * len(entries), True).encode()
    gc.collect()
    before = len(gc.get_objects())
    manifest = Manifest.decode(encoded)
    layout = Layout(manifest.entries, manifest.segments.lengths)
    assert len(gc.get_objects()) < before + 100
    assert list(layout.extents(19_999)) == [(entries[-1], 0, slice(0, 1))]
