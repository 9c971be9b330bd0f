"""Sizes, rates and durations, as people write and read them.

`MB` is 1,000,000 bytes and `MiB` is 1,048,576. A bare `M` is `MiB`, as in dd, curl and rsync.
`Mbit` is 1,000,000 bits, as links are sold. K, G and T go the same way.
"""

import re
from typing import NamedTuple

from p2pfountain.errors import InputError

# The digits are bounded so that no input can reach the interpreter's limit on long integers.
_QUANTITY = re.compile(
    r"(?=\.?\d)(?P<whole>\d{0,20})(?:\.(?P<decimals>\d{0,20}))?\s*"
    r"(?:(?P<prefix>[kmgt])(?P<binary>i)?)?(?P<unit>bits?|b)?(?P<per_second>/s|ps)?",
    re.ASCII | re.IGNORECASE,
)
_SIZE_FORMS = "write a number of bytes, such as 4096, 64M, 64MiB or 1.5GB"
_RATE_FORMS = "write bytes a second, such as 10M, or bits a second, such as 100Mbit"


class RateUnit(NamedTuple):
    """A unit in which someone wrote a rate, so that other rates can be shown in it."""

    name: str
    bytes_a_second: float

    def format(self, rate: float, digits: int = 3) -> str:
        """`rate` bytes a second, to so many digits, or else to the whole unit."""
        number = rate / self.bytes_a_second
        decimals = max(0, digits - len(str(int(number))))  # a leading zero counts
        text = f"{number:,.{decimals}f}"
        return f"{text.rstrip('0').rstrip('.') if decimals else text} {self.name}"


MEGABITS = RateUnit("Mbit/s", 125_000)


def parse_size(text: str) -> int:
    """The bytes in `text`, rounded down. Zero is a size."""
    match = _QUANTITY.fullmatch(text.strip())
    if not match or match["per_second"] or _says_bits(match):
        raise InputError(f"{text!r} is not a size: {_SIZE_FORMS}")
    return _scaled(match)


def parse_rate(text: str) -> int:
    """The bytes a second in `text`, rounded down and at least 1."""
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        raise InputError(f"{text!r} is not a rate: {_RATE_FORMS}")
    bits = _says_bits(match)
    if match["unit"] == "b" and not bits:
        # Half the world means bits by "Mb" and half means bytes; a guess is wrong by a factor of eight.
        raise InputError(f"{text!r} could mean bits or bytes: end it with 'bit' or with 'B'")
    rate = _scaled(match) // (8 if bits else 1)
    if rate < 1:
        raise InputError(f"{text!r} is less than one byte a second: {_RATE_FORMS}")
    return rate


def parse_rate_unit(text: str) -> RateUnit:
    """The unit of the rate in `text`: Mbit/s for `100Mbit`, MB/s for `10MB`, and MiB/s for `10M`."""
    parse_rate(text)
    match = _QUANTITY.fullmatch(text.strip())
    assert match
    scale, prefix = _scale(match), (match["prefix"] or "").upper()
    if prefix and scale & (scale - 1) == 0:
        prefix += "i"
    elif prefix == "K":
        prefix = "k"
    return RateUnit(f"{prefix}bit/s", scale / 8) if _says_bits(match) else RateUnit(f"{prefix}B/s", scale)


def _says_bits(match: re.Match[str]) -> bool:
    unit = match["unit"] or ""
    return unit.lower().startswith("bit") or (unit == "b" and match["per_second"] == "ps")


def _scale(match: re.Match[str]) -> int:
    base = 1000 if match["unit"] and not match["binary"] else 1024
    power = "kmgt".index(match["prefix"].lower()) + 1 if match["prefix"] else 0
    return int(base**power)


def _scaled(match: re.Match[str]) -> int:
    decimals = match["decimals"] or ""
    return int(int(match["whole"] + decimals) * _scale(match) // 10 ** len(decimals))


def format_size(size: float) -> str:
    """`size` bytes in binary units, so that what was given as `64M` reads back as `64.0 MiB`."""
    if round(size) < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB"):
        size /= 1024
        if round(size, 1) < 1024:
            return f"{size:.1f} {unit}"
    return f"{size / 1024:.1f} TiB"


def format_rate(rate: float) -> str:
    return f"{format_size(rate)}/s"


def format_duration(seconds: float) -> str:
    if round(seconds, 1) < 10:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if not minutes:
        return f"{rest} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s"


def format_age(seconds: float) -> str:
    """How long ago something happened. One that lies ahead has been timed by another clock."""
    if seconds < -60:
        return f"{format_duration(-seconds)} ahead of this machine's clock"
    if seconds >= 2 * 86400:
        return f"{seconds // 86400:,.0f} days ago"
    return f"{format_duration(max(seconds, 0))} ago"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: list[str]) -> str:
    """The first few names and a count of the rest, for a message."""
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if names[4:] else "")
