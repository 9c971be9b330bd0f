"""The files that users type or copy: plans and cluster keys."""

import stat

import pytest

from p2pfountain.errors import InputError
from p2pfountain.files.cluster_key import format_key, read_key, write_new_key
from p2pfountain.formats.link import Link, read_link
from p2pfountain.storage.deposits.plan_file import read_plan

TOP = 'name = "field"\nnodes = ["alpha:7000", "beta:7000", "[::1]:7000", "delta:1"]\n'
PRODUCERS = '[[producer]]\nname = "b"\nlevel = 2\nsize = "9K"\n[[producer]]\nname = "a"\nsize = 1024\n'
SAVED = [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r\n")]


def plan(tmp_path, text, encoding="utf-8", newline="\n"):
    (path := tmp_path / "plan.toml").write_text(text, encoding, newline=newline)
    return read_plan(path)


def test_a_plan_is_designed_from_its_wishes(tmp_path):
    found = plan(tmp_path, text := TOP + PRODUCERS + "[[wish]]\nnodes = 1\nlevels = 1\n")
    assert [tuple(producer) for producer in found.producers] == [("a", 0, 1024), ("b", 1, 9216)]
    assert (found.block_size, found.shards) == (40, 514)
    assert len(found.groups[0]) // 4 > found.blocks(found.producers[0]) == 26
    assert all(plan(tmp_path, text, *saved) == found for saved in SAVED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PRODUCERS, "name is missing"),
        (TOP, "producer is given 0 times"),
        (TOP + "version = 2\n", "Upgrade"),
        (TOP + "redundancy = 1\n" + PRODUCERS, "redundancy cannot be 1"),
        (TOP + "block_size = 1\n" + PRODUCERS, "makes 10,240 blocks"),
        (TOP + "block_size = 0\n" + PRODUCERS, "block_size cannot be 0"),
        (TOP.replace("beta", "Alpha") + PRODUCERS, "twice"),
        (TOP.replace("delta:1", "delta") + PRODUCERS, "nodes is wrong"),
        (TOP + PRODUCERS + "redundancy = 3\n", r"producer\[2\].redundancy is not a known key. Move it above"),
        (TOP + PRODUCERS.replace('"b"', '"../b"'), r"producer\[1\].name cannot be"),
        (TOP + PRODUCERS.replace('"b"', '"A"'), "like an earlier producer's"),
        (TOP + PRODUCERS.replace("level = 2", "level = 3"), "has none of level 2"),
        (TOP + PRODUCERS.replace("9K", "9G"), "the limit is 256.0 MiB"),
        (TOP + PRODUCERS + "[[wish]]\nnodes = 5\nlevels = 1\n", r"wish\[1\].nodes cannot be 5"),
        (TOP + PRODUCERS + "[[wish]]\nnodes = 1\n", r"wish\[1\].levels is missing"),
        (TOP + PRODUCERS + "[[wish]]\nnodes = 1\nlevels = 2\n", "the wishes cannot be met"),
    ],
)
def test_a_bad_plan_is_named_with_its_key(tmp_path, text, words):
    with pytest.raises(InputError, match=f"plan.toml: .*{words}"):
        plan(tmp_path, text)


def test_a_key_is_private_and_survives_editors(tmp_path):
    write_new_key(path := tmp_path / "key")
    key, text = read_key(path), path.read_text()
    assert (stat.S_IMODE(path.stat().st_mode), text) == (0o600, format_key(key) + "\n")
    for encoding, newline in SAVED:
        path.write_text(f"# ours\n {text}\n", encoding, newline=newline)
        assert read_key(path) == key


KEY = format_key(bytes(range(32)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "holds no key"),
        (KEY[:-1], "cut short or mistyped"),
        (KEY[:40] + "7" + KEY[41:], "cut short or mistyped"),
        (KEY.replace("-1:", "-2:"), "newer version"),
        (f"{KEY}\n{format_key(bytes(32))}", "several keys"),
    ],
)
def test_a_bad_key_is_refused_and_not_shown(tmp_path, text, words):
    (path := tmp_path / "key").write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        read_key(path)
    assert KEY[30:38] not in str(caught.value)


def test_a_scattered_link_stays_one_however_it_is_given(tmp_path):
    link = Link(bytes(range(32)), "a b", ("alpha:1",), scattered=True)
    (path := tmp_path / "link").write_text(f"Run: p2pfountain fetch {link}\n")
    assert Link.parse(str(link)) == read_link(str(path)) == link
    assert read_link(link.bare.upper()) == Link(link.id, scattered=True)
    with pytest.raises(InputError, match="mistyped"):
        Link.parse(link.bare.replace("pfs1", "pf1"))
