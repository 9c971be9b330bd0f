import io
import os
import re
import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pfountain.errors import InputError
from p2pfountain.formats.address import join_address, split_address
from p2pfountain.formats.link import Link, format_id, read_link
from p2pfountain.formats.text import decode_text, printable

ID = bytes(range(32))
LINK = Link(ID, "Café (1).tar", ("192.0.2.1:7000", "[fe80::1%eth0]:7000", "[::]:1", "host.example:9"))
steady = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@steady
@given(st.binary(min_size=32, max_size=32), st.text() | st.binary().map(os.fsdecode))
def test_a_link_is_one_plain_word_and_round_trips(id, name):
    link = Link(id, name, LINK.peers)
    assert re.fullmatch(r"[A-Za-z0-9._:/%-]+", str(link))
    assert Link.parse(str(link)) == link


@pytest.mark.parametrize("wrapping", ["{}", "  {}\r\n", "'{}'", '"{}"', "<{}>.", "`{}`", "\u201c{}\u201d"])
def test_wrapping_is_ignored(wrapping):
    assert Link.parse(wrapping.format(LINK)) == LINK
    assert Link.parse(wrapping.format(format_id(ID).upper())) == Link(ID)


def test_each_typo_in_an_id_is_reported():
    text = format_id(ID)
    for at in range(len(text)):
        for typo in ("", "a", "2", "0", text[at] * 2):
            if typo != text[at]:
                with pytest.raises(InputError, match="mistyped"):
                    Link.parse(text[:at] + typo + text[at + 1 :])


def test_each_cut_of_a_link_is_reported():
    text = str(LINK)
    for length in range(len("p2pfountain:x"), len(text)):
        with pytest.raises(InputError, match="cut short"):
            read_link(text[:length])


def test_a_newer_id_asks_for_an_upgrade():
    with pytest.raises(InputError, match="Upgrade"):
        Link.parse("pf2" + "a" * 56)


@pytest.mark.parametrize("hint", ["..", ".", "%2E%2E", "..%20", "..%2Fx", "%2Fetc", "..%5Cx", "a%00", "%1B"])
def test_the_name_hint_stays_in_its_folder(hint):
    name = Link.parse(f"p2pfountain:{hint}/{format_id(ID)}").name
    assert name.strip() not in (".", "..")
    assert name.isprintable()
    assert not set(name) & set("/\\")


@steady
@given(st.text("a1:/%[].-é\udcff\0 ", max_size=20))
def test_any_hints_are_read_or_refused(hints):
    with suppress(InputError):
        link = Link.parse(f"p2pfountain:{hints}/{format_id(ID)}")
        assert Link.parse(str(link)) == link


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", ["{}", "# née\r\n\r\n<{}>\r\n", "Run: p2pfountain fetch '{}'\r"])
def test_a_link_file_is_read_however_it_was_saved(tmp_path, monkeypatch, encoding, text):
    data = text.format(LINK).encode(encoding)
    (tmp_path / "link").write_bytes(data)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert read_link(str(tmp_path / "link")) == read_link("-") == LINK


def test_a_pipe_need_not_be_closed(monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as pipe, open(writing, "w") as seeder:
        print(LINK, file=seeder, flush=True)
        monkeypatch.setattr(sys, "stdin", pipe)
        assert read_link("-") == LINK


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "holds none"),
        (f"{LINK}\n{Link(bytes(32))}".encode(), "2 shares"),
        (str(LINK)[:-30].encode(), "cut short"),
        (bytes(64), "not text"),
        (bytes(2 << 20), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_link_file_is_explained(tmp_path, data, cause):
    (tmp_path / "link").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_link(str(tmp_path / "link"))


def test_a_wrong_path_is_explained(tmp_path):
    with pytest.raises(InputError, match="no file has that name"):
        read_link(str(tmp_path / "missing"))
    with pytest.raises(InputError, match="is a directory"):
        read_link(str(tmp_path))


@pytest.mark.parametrize("address", [*LINK.peers, "0.0.0.0:0", "[::ffff:192.0.2.1]:65535", "my_host.:1"])
def test_an_address_round_trips(address):
    assert join_address(*split_address(address)) == address


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("host", "no port"),
        ("[::1]", "no port"),
        (":7000", "no host"),
        ("::1:7000", "needs brackets"),
        ("[host]:1", "not an IPv6"),
        ("192.0.2:1", "neither a name"),
        ("a..b:1", "neither a name"),
        ("host:65536", "0 to 65535"),
        ("host:-1", "0 to 65535"),
        ("udp://host:1", "URL"),
    ],
)
def test_a_bad_address_is_explained(address, cause):
    with pytest.raises(InputError, match=cause):
        split_address(address)


def test_a_code_page_is_not_guessed():
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        decode_text("a\né".encode("cp1252"), "peers.txt")


def test_names_are_escaped():
    assert printable(b"a\x1b[2J\n\xff" + "é\u202e".encode()) == r"a\x1b[2J\n\xffé\u202e"
    assert printable(os.fsdecode(b"\xff")) == r"\xff"
