import pytest

from p2pfountain.errors import InputError
from p2pfountain.units import format_duration, format_size, parse_rate, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("0", 0),
        ("4096", 4096),
        ("12B", 12),
        ("64M", 64 << 20),
        ("64m", 64 << 20),
        ("64MiB", 64 << 20),
        ("64Mi", 64 << 20),
        ("64MB", 64_000_000),
        (" 1.5 GB ", 1_500_000_000),
        (".5K", 512),
        ("4.35MB", 4_350_000),
        ("2T", 2 << 40),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("10M", 10 << 20),
        ("10MB/s", 10_000_000),
        ("10MBps", 10_000_000),
        ("10 MiB/s", 10 << 20),
        ("100Mbit", 12_500_000),
        ("100mbit/s", 12_500_000),
        ("100Mbps", 12_500_000),
        ("1Gbit", 125_000_000),
    ],
)
def test_rates(text, rate):
    assert parse_rate(text) == rate


@pytest.mark.parametrize("parse", [parse_size, parse_rate])
@pytest.mark.parametrize("text", ["", ".", "M", "-1", "nan", "inf", "1e9", "1,5M", "3X", "1iB", "9" * 5000])
def test_nonsense_is_refused_with_an_example(parse, text):
    with pytest.raises(InputError, match="such as"):
        parse(text)


@pytest.mark.parametrize("text", ["100Mbit", "10M/s"])
def test_a_rate_is_not_a_size(text):
    with pytest.raises(InputError, match="not a size"):
        parse_size(text)


@pytest.mark.parametrize(("text", "why"), [("0", "less than"), ("7bit", "less than"), ("10Mb", "bits or")])
def test_useless_and_ambiguous_rates(text, why):
    with pytest.raises(InputError, match=why):
        parse_rate(text)


def test_formats_round_into_the_next_unit():
    sizes = [0, 1023, 1024, (1 << 20) - 1, 3 << 40]
    assert [format_size(size) for size in sizes] == ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "3.0 TiB"]
    times = [0.04, 9.99, 59.7, 3725]
    assert [format_duration(time) for time in times] == ["0.0 s", "10 s", "1 min 0 s", "1 h 2 min"]
