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
        ("seconds\ntwo hours\n2\n", "line 2: 'two hours' is not a length"),
        ("nan\n1\n", "line 1: 'nan'"),
        ("1\n1e999\n", "line 2"),
        ("peer,seconds\na,1\nb\n", "line 3: ''"),
        ("peer,seconds\na,1,5\n", "line 2 has more cells"),
        ("1,5\n2,5\n", "line 1 has 2 cells"),
        ('20\n"1,500"\n', "line 2.*decimals or thousands"),
        (
            "peer;seconds\na;2,5\nb;1.500\nc;3.5\n",
            "line 3.*commas and points: '2,5' on line 2, '3.5' on line 4",
        ),
        ("peer;seconds\na;2500,5\nb;1.500\n", "line 3.*'2500,5' on line 2 has no thousands separator"),
        ("peer;seconds\na;1.500\nb;20\n", "line 2.*no other number shows which"),
        ("seconds\n1,500\n2.500\n", "line 2.*so could '2.500' on line 3"),
        ("1,500.25\n2,300.50\n", "line 1 has 2 cells"),
        ("peer,seconds\na,1,500.25\n", "line 2 has more cells"),
        ("seconds\n1 50\n", "line 2: '1 50' is not a length"),
        ("peer;seconds\na;1.2.2024\n", "line 2: '1.2.2024' is not a length"),
        ("peer;seconds\na;1,500,25\n", "line 2: '1,500,25' is not a length"),
    ],
)
def test_a_mistake_names_the_file_and_line(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=rf"t\.csv: .*{words}"):
        load_trace(tmp_path / "t.csv")


def lengths(folder, text, encoding="utf-8", column=None):
    (folder / "t.csv").write_bytes(text.encode(encoding))
    return load_trace(folder / "t.csv", column).lengths


@pytest.mark.parametrize(
    "layout",
    [
        "seconds\n{}\n{}\n{}\n",
        "{}\n{}\n{}\n",
        'peer,seconds\na,"{}"\nb,"{}"\nc,"{}"',
        "peer;seconds\na;{}\nb;{}\nc;{}",
    ],
)
def test_thousands_separators_are_read(tmp_path, layout):
    for separator, mark in [",.", ".,", " ,", " .", "\xa0,", "\u202f,", "'.", "\u2019."]:
        cells = (f"1{separator}500{mark}25", f"2{separator}000", "90")
        assert lengths(tmp_path, layout.format(*cells)) == (1500.25, 2000, 90), cells


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("seconds\n1,500\n2,000,000\n", (1500, 2e6)),
        ("seconds\n1,500\n12.5\n", (1500, 12.5)),
        ("peer;seconds\na;2,5\nb;1.500\n", (2.5, 1500)),
        ("seconds\n1,5\n2.5\n", (1.5, 2.5)),
        ("seconds\n1,50,000.5\n", (150_000.5,)),
        ("1 500,25\n12,5\n", (1500.25, 12.5)),
        ("Sessions\nseconds\n1.500,5\xa0min\n", (90_030,)),
        ("seconds\n\uff11\uff12\uff0e\uff15\n", (12.5,)),
        ("duration, s\n1 500,25\n12,5\n", (1500.25, 12.5)),
        ("früh\n2\n", (2,)),
        # These mean what they did in version 0.1.0.
        ("seconds\n1.500\n", (1.5,)),
        ("peer;seconds\na;1,500\n", (1.5,)),
        ("seconds\n1,500\n2,5\n", (1.5, 2.5)),
        ("seconds,bytes\n1,500.25\n3\n", (1, 3)),
        ("時間h\n2\n", (7200,)),
    ],
)
def test_the_column_decides_between_decimals_and_thousands(tmp_path, text, wanted):
    assert lengths(tmp_path, text) == wanted


def test_a_column_number_keeps_commas_as_delimiters(tmp_path):
    assert lengths(tmp_path, "1,500.25\n2,300.5\n4\n", column=1) == (1, 2, 4)


@pytest.mark.parametrize(
    ("encoding", "heading", "peer"),
    [
        ("cp1252", "Durée", "Zoë"),
        ("cp1250", "Długość", "Łódź"),
        ("cp1251", "Длительность", "узел"),
        ("cp866", "Длительность", "узел"),
        ("mac_roman", "Durée", "Zoë"),
        # The second bytes of ド and ポ are those of "h" and "|".
        ("shift_jis", "ノード", "ポート"),
        ("gbk", "时长", "节点"),
        ("big5", "時長", "會"),
        ("euc_kr", "시간", "노드"),
    ],
)
def test_a_legacy_code_page_is_read(tmp_path, encoding, heading, peer):
    space = "\xa0".encode(encoding, "ignore").decode(encoding) or " "
    assert lengths(tmp_path, f"{heading}\r\n1{space}500,25\r\n90\r\n", encoding) == (1500.25, 90)
    for delimiter in ",;|":
        text = f"peer,{heading} (min)\n{peer},1.5\n{peer},2\n".replace(",", delimiter)
        assert lengths(tmp_path, text, encoding, f"{heading} (min)") == (90, 120)
        assert lengths(tmp_path, text, encoding, 2) == (90, 120)
    with pytest.raises(InputError, match="line 2: '1,500' could have decimals or thousands"):
        lengths(tmp_path, f"peer\t{heading}\n{peer}\t1,500\n", encoding, heading)


def test_a_code_page_is_never_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 2 is not UTF-8.* cp1252 or cp932\. Save it as UTF-8"):
        lengths(tmp_path, "a|1|2\nJosé|3|4\n", "cp1252", 2)
    with pytest.raises(InputError, match=r"line 3: 'bientôt' is not a length.*read as cp1252"):
        lengths(tmp_path, "Durée\n1\nbientôt\n", "cp1252")
    with pytest.raises(InputError, match="cannot read"):
        lengths(tmp_path, "PK\3\4\0\0\xe9" + "x" * 40, "cp1252")
