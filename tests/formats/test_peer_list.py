import pytest

from p2pfountain.errors import InputError
from p2pfountain.formats.address import read_peer_list
from p2pfountain.formats.link import Link, read_link

PEERS = ["192.0.2.1:7000", "[fe80::1%eth0]:7000", "seed.example:1"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", ["{}", ' "{}", ', "<{}>", "\u201c{}\u201d", "{}\t# a comment"])
def test_a_peer_list_reads_as_the_clean_one(tmp_path, encoding, form):
    lines = ["# peers", "", *map(form.format, PEERS), " ", PEERS[0]]
    (tmp_path / "peers").write_bytes("\r\n".join(lines).encode(encoding))
    assert read_peer_list(tmp_path / "peers") == PEERS


@pytest.mark.parametrize(
    ("line", "cause"), [("host", "no port"), ("host:0", "port 0"), ("a:1, b:2", "one HOST:PORT a line")]
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    (tmp_path / "peers").write_text(f"a:1\n\n{line}\n")
    with pytest.raises(InputError, match=f"peers, line 3: .*{cause}"):
        read_peer_list(tmp_path / "peers")


@pytest.mark.parametrize(
    "form", ["p2pfountain fetch {}", "$ p2pfountain fetch '{}'\r\n", "`p2pfountain fetch {}`"]
)
def test_the_whole_pasted_line_reads_as_its_link(tmp_path, form):
    link = Link(bytes(32), "name", tuple(PEERS))
    (tmp_path / "link").write_bytes(form.format(link).encode("utf-16"))
    assert read_link(form.format(link)) == read_link(str(tmp_path / "link")) == link


@pytest.mark.parametrize("zone", ["eth0", "12", "de0"])
def test_a_zone_may_be_typed_into_a_link(zone):
    link = Link(bytes(32), "name", (f"[fe80::1%{zone}]:7000",))
    assert Link.parse(str(link).replace("%25", "%")) == link
