import math

import pytest

from p2pfountain.errors import InputError
from p2pfountain.formats.settings import load_settings

NUMERIC = {
    "whole": lambda t: t.whole("key", 1, 9),
    "number": lambda t: t.number("key", 1, 9),
    "fraction": lambda t: t.fraction("key"),
    "size": lambda t: t.size("key"),
    "rate": lambda t: t.rate("key"),
    "seconds": lambda t: t.seconds("key"),
}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "my.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "my.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_values_read_the_same_from_any_editor(load, tmp_path, encoding):
    table = load(
        'a = "é"\r\nb = "5%"\r\nc = "2M"\r\nd = "8Mbit"\r\ne = "2 min"\r\nf = 40\r\ng = "unlimited"', encoding
    )
    assert (table.text("a"), table.texts("a"), table.path("a")) == ("é", ["é"], tmp_path / "é")
    assert (table.fraction("b"), table.size("c"), table.rate("d")) == (0.05, 2 << 20, 1_000_000)
    assert (table.seconds("e"), table.seconds("f", bare="ms"), table.rate("g")) == (120, 0.04, math.inf)
    assert table.flag("absent") is None


@pytest.mark.parametrize("getter", NUMERIC)
def test_what_is_no_sensible_number_is_refused(load, getter):
    for value in [
        "nan",
        "inf",
        "true",
        "-1",
        "1e99",
        "0x" + "f" * 5000,
        '"nan"',
        '""',
        "[1]",
        "{}",
        "07:30:00",
    ]:
        with pytest.raises(InputError, match=r"my\.toml: key .*[Ww]rite"):
            NUMERIC[getter](load(f"key = {value}"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a = \u201cx\u201d", "line 2.*curly quotes"),
        ("a = 16M", "line 2.*in quotes"),
        ("a = 0,5", "line 2.*decimal point"),
        ("a = True", "line 2.*lower case"),
        ('a = "C:\\Users"', "line 2.*single quotes"),
        ("first = 2", "line 2.*once"),
        ("a = [", "line 2"),
        pytest.param("a = " + "[" * 5000, "nested", id="deep"),
        pytest.param("a = " + "9" * 5000, "too long", id="long"),
        pytest.param("#" * (1 << 20), "larger than 1.0 MiB", id="large"),
    ],
)
def test_a_file_that_is_not_toml_says_where_and_why(load, line, words):
    with pytest.raises(InputError, match=rf"my\.toml.*{words}"):
        load(f"first = 1\n{line}\n")


def test_an_unknown_key_is_placed_and_corrected(load):
    second = load("[[node]]\n[[node]]\nprot = 1").tables("node")[1]
    with pytest.raises(InputError, match=r"node\[2\]\.prot .*Did you mean 'port'\? Allowed here: host, port"):
        second.allow("host", "port")
