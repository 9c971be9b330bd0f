"""The keys that a swarm's scenario file and a storage one have in common."""

import math
import os
import stat
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

from p2pfountain.errors import InputError, StorageError
from p2pfountain.files.tree import Tree
from p2pfountain.formats.settings import Table
from p2pfountain.formats.text import cause_of, printable, quoted
from p2pfountain.sim.network.pipe import LinkShape
from p2pfountain.units import RateUnit, parse_rate_unit

_LONGEST_NAME = 80
_LONGEST_DELAY = 10.0
TOP = (
    "version",
    "name",
    "size",
    "file",
    "seeders_leave_after",
    "patience",
    "time_limit",
    "random_seed",
    "payloads",
)


def given(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def read_seed(top: Table) -> int | None:
    return top.whole("random_seed", 0, 2**63 - 1)


def read_name(table: Table) -> str | None:
    name = table.text("name", _LONGEST_NAME)
    if name and any(unicodedata.category(character) == "Cc" for character in name):
        raise table.mistake("name", f"cannot be {quoted(name)}. Write one line, with no control characters.")
    return name


def read_link(table: Table, base: LinkShape) -> LinkShape:
    table.allow(
        "rate",
        "up",
        "down",
        "queue",
        "policed",
        "rtt",
        "jitter",
        "loss",
        "burst",
        "reorder",
        "duplicate",
        "mtu",
        above=TOP,
    )
    rate = table.rate("rate")
    changes = given(
        up=table.rate("up") or rate,
        down=table.rate("down") or rate,
        written_up=_rate_unit(table, "up") or _rate_unit(table, "rate"),
        written_down=_rate_unit(table, "down") or _rate_unit(table, "rate"),
        policed=table.flag("policed"),
        burst=table.number("burst", 1, 10_000),
        mtu=table.whole("mtu", 68, 65_535),  # the range of IPv4
        **{key: table.seconds(key, 0, _LONGEST_DELAY, bare="ms") for key in ("queue", "rtt", "jitter")},
        **{key: table.fraction(key) for key in ("loss", "reorder", "duplicate")},
    )
    return replace(base, **changes)


def _rate_unit(table: Table, key: str) -> RateUnit | None:
    if (rate := table.rate(key)) is None or rate == math.inf:
        return None
    return parse_rate_unit(str(table.text(key) if table.is_text(key) else rate))


def size_of(path: Path) -> int:
    """The bytes in a file, or in all the files of a folder."""
    name = printable(str(path))
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            with Tree(os.fsencode(os.path.realpath(path))) as tree:
                return sum(found.st_size for _, found in tree.walk() if stat.S_ISREG(found.st_mode))
    except OSError as error:
        kind = StorageError if isinstance(error, PermissionError) else InputError
        raise kind(f"cannot read {name}: {cause_of(error)}. Check the path.") from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"cannot use {name}: it is a pipe, socket or device. Name a file or a folder.")
    return status.st_size
