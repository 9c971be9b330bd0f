import pytest

from p2pfountain.errors import InputError
from p2pfountain.sim.swarm.traces import load_trace


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n90",
        "# measured\nseconds\n1.5\n\n90\n",
        '"peer","Length (s)"\n"a; b","1.5"\n"c","90"\n',
        "seconds,,\n1.5,,\n90,,\n,,\n",
        "sep=;\n1,5;\n90;\n",
        "peer;duration\na;1,5\nb;90\n;\n",
        "peer\tseconds\na\t1,5\nb\t90\n",
        "Sekunden\n1,5\n90,0\n",
        '"1,5"\n90\n',
        "Our sessions,\n\npeer,seconds\na,1.5\nb,9E+01\n",
        "peer,seconds\na,1.5\nb,90\nTotal,91.5\nAverage,45.75\n",
        "length_ms\n1500\n1.5min\n",
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, text):
    for encoding, end in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]:
        (tmp_path / "t.csv").write_text(text, encoding, newline=end)
        assert load_trace(tmp_path / "t.csv").lengths == (1.5, 90)


def test_a_column_is_chosen_by_heading_or_number(tmp_path):
    (path := tmp_path / "t.csv").write_text("On,Off\n1,2\n3,4\n")
    assert load_trace(path, "off").lengths == load_trace(path, 2).lengths == (2, 4)
    with pytest.raises(InputError, match=r"no column 'up'.*'On' or 'Off'"):
        load_trace(path, "up")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no lengths"),
        ("seconds\n", "no lengths"),
        ("seconds\nsoon\n2\n", "line 2: 'soon' is not a length"),
        ("sep=;\n1\n\n-2\n", "line 4: '-2'"),
        ("nan\n1\n", "line 1: 'nan'"),
        ("1\n1e999\n", "line 2"),
        ("peer,seconds\na,1\nb\n", "line 3: ''"),
        ("peer,seconds\na,1,5\n", "line 2 has more cells"),
        ("1,5\n2,5\n", "line 1 has 2 cells"),
        ('20\n"1,500"\n', "line 2.*decimals or thousands"),
        ("peer;seconds\na;2,5\nb;1.500\nc;3,5\n", "line 3.*commas and points"),
    ],
)
def test_a_mistake_names_the_file_and_line(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=rf"t\.csv: .*{words}"):
        load_trace(tmp_path / "t.csv")
