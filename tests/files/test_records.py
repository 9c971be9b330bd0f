"""The released bytes of checksummed records. test_journal.py has those of the log layout."""

import struct

import pytest
from blake3 import blake3

from p2pfountain.files.records import FileFormat, VersionError
from p2pfountain.files.state import StateFolder

FORMAT = FileFormat(b"p2pfkeep", 1)


def released(magic, version, body, label=b""):
    start = magic + struct.pack("<I", version) + body
    return start + blake3(label + start).digest()


@pytest.mark.parametrize("body", [b"", b"body"])
def test_a_record_has_the_released_layout(body):
    assert FORMAT.pack(body) == released(b"p2pfkeep", 1, body)
    assert FORMAT.unpack(released(b"p2pfkeep", 1, body)) == body


def test_a_state_file_has_the_released_layout(tmp_path):
    StateFolder(tmp_path).save("name", 7, b"body")
    assert (tmp_path / "name").read_bytes() == released(b"p2pfstat", 7, b"body", b"name\0")


def test_any_damage_is_noticed():
    whole = FORMAT.pack(b"body")
    cut = [whole[:length] for length in range(len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    foreign = [released(b"p2pfstat", 1, b"body"), FORMAT.pack(b"body", b"label"), whole + b"\0"]
    assert all(FORMAT.unpack(data) is None for data in cut + flipped + foreign)


def test_another_version_is_told_apart_from_damage():
    with pytest.raises(VersionError) as caught:
        FORMAT.unpack(released(b"p2pfkeep", 2, b"body"))
    assert caught.value.found == 2
