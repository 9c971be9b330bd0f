"""Chunks, their table, and the format of a payload."""

from random import Random

import pytest
import zstandard
from blake3 import blake3
from on_disk import noise, text

from p2pfountain.formats.payloads import payload
from p2pfountain.formats.payloads.chunks import Chunker, length_of, pack_keys, unpack_keys
from p2pfountain.formats.payloads.key_table import KeyTable

CHUNKER = Chunker(bytes(range(32)), 11)


def test_the_vector_of_the_specification():
    keys = CHUNKER.cut(memoryview(blake3(b"").digest(60_000)), [100, 200, 59_700])
    assert [length_of(key) for key in keys[:4]] == [300, 2620, 671, 3061]
    assert pack_keys(keys[:1]).hex() == "2c01008e52b2df2a"
    assert [(len(members), pack_keys([key]).hex()) for key, members in CHUNKER.groups(keys)] == [
        (13, "147100c8bb9ea093"),
        (9, "36550084ee73237c"),
        (4, "162400cfb0ec7cc2"),
    ]
    assert list(unpack_keys(pack_keys(keys))) == keys


def test_an_insertion_changes_only_the_chunks_near_it():
    data = noise(200_000)
    before, after = (
        CHUNKER.cut(memoryview(one), [len(one)]) for one in (data, data[:99_999] + b"!" + data[99_999:])
    )
    assert 1 <= len(set(after) - set(before)) <= 3
    assert sum(map(length_of, after)) == len(data) + 1


def test_a_table_grows_to_its_bound_and_keeps_first_values():
    table, keys = KeyTable(0, 3000), [Random(n).getrandbits(64) | 1 for n in range(4000)]
    for value, key in enumerate(keys + keys):
        table.add(key, value)
    assert len(table) == 3000
    assert sum(table.get(key) == value for value, key in enumerate(keys)) == 3000
    assert table.get(keys[-1]) is None


def test_keys_that_were_chosen_to_collide_are_dropped():
    table = KeyTable(1000, 1000)
    for length in range(1, 1000):
        table.add(7 << 24 | length, length)
    assert len(table) == 32


@pytest.mark.parametrize("has_context", [True, False])
@pytest.mark.parametrize("level", [payload.STORED, 1, 16])
@pytest.mark.parametrize("ranges", [[(0, 50_000)], [(0, 10), (5000, 7000), (7001, 9000), (49_000, 50_000)]])
def test_a_payload_fills_just_its_ranges(ranges, level, has_context):
    segment = bytearray(data := text(50_000))
    used, packed = payload.pack(memoryview(data), ranges, level, has_context)
    for start, end in ranges:
        segment[start:end] = bytes(end - start)
    assert used == level
    assert payload.unpack(packed, level, ranges, has_context, memoryview(segment)) and segment == data


def test_the_bytes_around_a_range_are_its_dictionary():
    data, ranges = memoryview(text(3000) * 2), [(3000, 6000)]
    assert len(payload.pack(data, ranges, 3, True)[1]) < 50 < len(payload.pack(data, ranges, 3, False)[1])


def test_a_large_range_is_no_larger_for_having_a_context():
    data, ranges = memoryview(text(5000) + 2 * text(300_000, 1)), [(5000, 605_000)]
    assert payload.pack(data, ranges, 9, True) == payload.pack(data, ranges, 9, False)


def test_what_does_not_compress_is_stored():
    assert payload.pack(memoryview(noise(9000)), [(0, 9000)], 9, True) == (payload.STORED, noise(9000))


def with_window(bits):
    parameters = zstandard.ZstdCompressionParameters.from_level(1, window_log=bits)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    return stream.compress(b"a" * 1000) + stream.flush()


@pytest.mark.parametrize(
    ("level", "data", "fits"),
    [
        (1, zstandard.compress(b"a" * 1000), True),
        (1, with_window(23), True),
        (1, with_window(24), False),
        (1, zstandard.compress(b"a" * 999), False),
        (1, zstandard.compress(b"a" * 1001), False),
        (1, zstandard.compress(b"a" * 20_000_000, 1), False),
        (1, b"", False),
        (1, b"not zstd", False),
        (0, b"a" * 1001, False),
    ],
    ids=range(9),
)
def test_a_payload_cannot_expand_past_its_ranges(level, data, fits):
    segment = bytearray(3000)
    assert payload.unpack(data, level, [(1000, 2000)], False, memoryview(segment)) is fits
    assert not any(segment[:1000] + segment[2000:])


def test_a_log_of_random_ids_is_smaller_at_a_higher_level():
    random = Random(1)
    log = b"".join(b"INFO req=%032x took %dms\n" % (random.getrandbits(128), n % 900) for n in range(20_000))
    at_3, at_9 = (len(payload.pack(memoryview(log), [(0, len(log))], level, True)[1]) for level in (3, 9))
    assert at_9 < 0.97 * at_3
