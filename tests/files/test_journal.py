"""The undecoded blocks and the peers that a fetch keeps on disk."""

import struct
from random import Random

import pytest
from blake3 import blake3

from p2pfountain.files.target.staging.journal import FileJournal, Saved

SIZE = 8
FIRST = Saved([(5, 0, 2), (2**29 - 1, 8191, 1)], Random(1).randbytes(3 * SIZE))
SECOND = Saved([(5, 2, 1)], Random(2).randbytes(SIZE))
PEERS = [("192.0.2.1", 7000), ("2001:db8::1", 1), ("fe80::1%3", 65535)]


def record(name, body, version=1):
    """As docs/specs/state.md gives it."""
    return struct.pack("<BI", version, len(body)) + blake3(name.encode() + body).digest()[:16] + body


def body(saved):
    names = b"".join(struct.pack("<IHH", *name) for name in saved.names)
    return struct.pack("<I", len(saved.names)) + names + saved.data


ONE, TWO = (record("3.blocks", body(saved)) for saved in (FIRST, SECOND))


def read(folder, data):
    (folder / "3.blocks").write_bytes(data)
    return list(FileJournal(folder).read(3, SIZE))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]


def test_round_trip(tmp_path):
    journal = FileJournal(tmp_path)
    for segment, saved in ((3, FIRST), (12, SECOND), (3, SECOND)):
        journal.append(segment, saved)
    for stray in ("x.blocks", "-1.blocks", "\u0663.blocks", "4"):
        (tmp_path / stray).touch()
    assert (tmp_path / "3.blocks").read_bytes() == ONE + TWO
    assert journal.segments() == [3, 12]
    assert list(journal.read(3, SIZE)) == [FIRST, SECOND]
    journal.discard(3)
    assert journal.segments() == [12]


def test_a_torn_tail_costs_only_its_record(tmp_path):
    for length in range(len(ONE + TWO)):
        assert read(tmp_path, (ONE + TWO)[:length]) == [FIRST] * (length >= len(ONE))


def test_a_flipped_byte_ends_the_file_there(tmp_path):
    for at in range(len(ONE + TWO)):
        assert read(tmp_path, flipped(ONE + TWO, at)) == [FIRST] * (at >= len(ONE))


@pytest.mark.parametrize(
    "damage",
    [
        TWO[:-1],
        record("3.blocks", body(SECOND), version=2),
        record("4.blocks", body(SECOND)),
        record("3.blocks", body(SECOND) + b"x"),
        record("3.blocks", b"\xff" * 4),
        record("3.blocks", body(Saved([(2**29, 0, 1)], bytes(SIZE)))),
        record("3.blocks", body(Saved([(0, 8191, 2)], bytes(2 * SIZE)))),
    ],
    ids=["torn", "version", "other segment", "length", "count", "stream", "position"],
)
def test_damage_is_cut_off_and_appending_goes_on(tmp_path, damage):
    assert read(tmp_path, ONE + damage) == [FIRST]
    journal = FileJournal(tmp_path)
    journal.append(3, SECOND)
    assert list(journal.read(3, SIZE)) == [FIRST, SECOND]


def test_peers_are_replaced_and_dropped_when_damaged(tmp_path):
    journal = FileJournal(tmp_path)
    journal.keep_peers([("192.0.2.9", 9)])
    journal.keep_peers(PEERS)
    assert journal.peers() == PEERS
    sound = (tmp_path / "peers").read_bytes()
    assert sound == record("peers", b"192.0.2.1:7000 [2001:db8::1]:1 [fe80::1%3]:65535")
    others = [sound[:-1], record("peers", b"\xff"), record("peers", b"no-port"), record("peers", b"a:1", 2)]
    for damaged in [flipped(sound, at) for at in range(len(sound))] + others:
        (tmp_path / "peers").write_bytes(damaged)
        assert journal.peers() == []


def test_a_missing_folder_is_an_empty_journal(tmp_path):
    journal = FileJournal(tmp_path / "gone")
    journal.append(3, FIRST)
    journal.keep_peers(PEERS)
    journal.discard(3)
    assert (journal.segments(), list(journal.read(3, SIZE)), journal.peers()) == ([], [], [])


def test_nothing_is_written_through_a_symlink(tmp_path):
    (tmp_path / "precious").write_text("keep")
    for name in ("3.blocks", "peers.new"):
        (tmp_path / name).symlink_to("precious")
    journal = FileJournal(tmp_path)
    assert not list(journal.read(3, SIZE))
    journal.append(3, FIRST)
    journal.keep_peers(PEERS)
    assert (tmp_path / "precious").read_text() == "keep"
