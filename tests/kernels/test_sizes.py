"""Sizes that C and Python each define, so that the package works with no compiler."""

import re
from pathlib import Path

import pytest

from p2pfountain.kernels import packets, sizes

KERNELS = Path(sizes.__file__).parent


def test_c_and_python_lay_out_a_packet_alike():
    in_c = {
        name: int(size) for name, size in re.findall(r"(\w+) = (\d+)", (KERNELS / "_sizes.h").read_text())
    }
    assert in_c == {
        "HEADER": packets.HEADER.size,
        "NAME": packets.NAME_SIZE,
        "BLOCK": sizes.BLOCK_SIZE,
        "TRAILER": packets.TRAILER_SIZE,
    }
    assert sum(in_c.values()) == packets.PACKET_SIZE


@pytest.mark.parametrize("name", ["MAX_BLOCKS", "MAX_AUXILIARY_DEGREE", "MAX_REDRAWS", "MAX_DEGREE"])
def test_c_and_python_have_the_same_coding_limits(name):
    number, shift = re.search(
        rf"#define {name} \(?(\d+)(?:u << (\d+))?", (KERNELS / "_coding.h").read_text()
    ).groups()
    assert int(number) << int(shift or 0) == getattr(sizes, name)


def test_the_block_size_is_written_once_in_each_language():
    sources = [path for path in KERNELS.parent.rglob("*") if path.suffix in (".py", ".c", ".h")]
    written = re.compile(rf"= *(?:{sizes.BLOCK_SIZE}|{sizes.BLOCK_SIZE:_})\b")
    assert {path.name for path in sources if written.search(path.read_text("utf-8"))} == {
        "sizes.py",
        "_sizes.h",
    }
