"""The vectors in docs/specs/manifest.md are what the code produces."""

import os
import re
from pathlib import Path

import pytest

from p2pfountain.files.source.listing import SourceOptions
from p2pfountain.files.source.source import Source
from p2pfountain.formats.head import Head
from p2pfountain.formats.link import Link, format_id
from p2pfountain.formats.manifest import Manifest

SPECIFICATION = Path(__file__).parents[2] / "docs/specs/manifest.md"


def vector(title):
    section = SPECIFICATION.read_text("utf-8").split(f"### {title}\n")[1]
    rows = re.findall(r"^(\w+) +(.*(?:\n +.*)*)", section.split("```")[1], re.MULTILINE)
    return {key: "".join(value.split()) for key, value in rows}


def check(title, manifest, name="", peers=()):
    head = Head.of(manifest.encode())
    link = Link(head.id, name, peers)
    made = {
        "manifest": manifest.encode().hex(),
        "head": head.encoded.hex(),
        "id": head.id.hex(),
        "text": format_id(head.id),
        "link": str(link),
    }
    expected = vector(title)
    assert {key: made[key] for key in {"id", *expected}} == expected
    assert Link.parse(made["link"]) == link


@pytest.mark.parametrize(("title", "data"), [("An empty file", b""), ("A small file", b"hello\n")])
def test_a_file(title, data):
    check(title, Manifest.of_bytes(data), "héllo 1.txt", ("192.0.2.1:7000", "[fe80::1%eth0]:7000"))


def test_a_folder(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "run").write_bytes(b"#!\n")
    (tmp_path / "bin" / "run").chmod(0o755)
    (tmp_path / "bin.txt").write_bytes(b"hello\n")
    (tmp_path / "empty").mkdir()
    (tmp_path / "latest").symlink_to("bin/run")
    check("A folder", Source.scan(tmp_path).manifest)


def test_a_manifest_that_is_not_inline(tmp_path):
    for number in range(200):
        (tmp_path / f"{number:03}").touch()
    check("A manifest that is not inline", Source.scan(tmp_path).manifest)


def test_a_folder_with_attributes(tmp_path):
    (tmp_path / "key").write_bytes(b"hello\n")
    for path, mode, time in (tmp_path / "key", 0o600, 1_700_000_000_500_000_000), (tmp_path, 0o700, -(10**9)):
        path.chmod(mode)
        os.utime(path, ns=(0, time))
    check("A folder with attributes", Source.scan(tmp_path, options=SourceOptions(preserve=True)).manifest)
