"""A channel's link and its signed versions, as docs/specs/channels.md gives them."""

import re
from pathlib import Path

import pytest
from nacl.signing import SigningKey

from p2pfountain import InputError
from p2pfountain.files.channel.key import ChannelKey
from p2pfountain.formats.link import Link, format_id, read_link
from p2pfountain.formats.version import (
    MOST_ANCESTORS,
    ForgedError,
    NewerFormatError,
    Signer,
    Version,
    swarm_id,
)

SECRET = bytes(range(32))
SIGNER = Signer(SECRET)
LINK = Link(SIGNER.channel_id, "site", ("192.0.2.1:7000",), channel=True)


def test_the_vectors_of_the_specification(tmp_path):
    text = (Path(__file__).parents[2] / "docs/specs/channels.md").read_text("utf-8").split("```")[-2]
    vectors = {
        key: "".join(value.split()) for key, value in re.findall(r"^(\S.*?): (.*(?:\n .*)*)", text, re.M)
    }
    first = SIGNER.sign(b"\1" * 32, 1_700_000_000)
    (tmp_path / "key").write_text(vectors.pop("key"))
    assert ChannelKey(tmp_path / "key").signer.channel_id == SIGNER.channel_id
    assert vectors == {
        "channel id": LINK.bare,
        "swarm id": swarm_id(SIGNER.channel_id).hex(),
        "version 1": first.encoded.hex(),
        "version 2": SIGNER.sign(b"\2" * 32, 1_700_000_060.5, first).encoded.hex(),
    }


def test_every_bit_of_a_version_is_signed():
    encoded = SIGNER.sign(bytes(32), 5, SIGNER.sign(bytes(32), 1)).encoded
    assert Version.decode(encoded, SIGNER.channel_id)[:2] == (2, 5)
    flipped = (
        encoded[:at] + bytes([encoded[at] ^ 1 << at % 8]) + encoded[at + 1 :] for at in range(len(encoded))
    )
    for bad in [
        *flipped,
        encoded[:-1],
        encoded[:9],
        encoded + b"\0",
        Signer(bytes(32)).sign(bytes(32), 5).encoded,
    ]:
        with pytest.raises(ForgedError):
            Version.decode(bad, SIGNER.channel_id)


def test_a_newer_format_is_told_from_a_forgery():
    signature = SigningKey(SECRET).sign(b"p2pfountain channel version\0\2anything").signature
    with pytest.raises(NewerFormatError):
        Version.decode(b"\2anything" + signature, SIGNER.channel_id)


def test_a_version_names_only_its_latest_ancestors():
    versions = [SIGNER.sign(bytes(32), 0)]
    for _ in range(MOST_ANCESTORS + 5):
        versions.append(SIGNER.sign(bytes(32), 0, versions[-1]))
    assert versions[-1].ancestors == tuple(version.tag for version in versions[-2::-1][:MOST_ANCESTORS])


def test_the_link_is_read_as_it_is_printed(tmp_path):
    for text in str(LINK), f"p2pfountain fetch {LINK} --follow", f"<{LINK}>":
        assert Link.parse(text) == LINK
    assert Link.parse(LINK.bare.upper()) == Link(LINK.id, channel=True)
    (tmp_path / "ready").write_text(f'{{"link": "{format_id(bytes(32))}", "channel": "{LINK}"}}')
    assert read_link(str(tmp_path / "ready")) == LINK
    for text, cause in (str(LINK)[:-3], "cut short"), (LINK.bare.replace("pf2c", "pf1"), "mistyped"):
        with pytest.raises(InputError, match=cause):
            Link.parse(text)
