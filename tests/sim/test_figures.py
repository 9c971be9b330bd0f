"""The terminal, the JSON and the report give the same figures, and rates in the scenario's unit."""

import html
import json
import re

import pytest
from click.testing import CliRunner

from p2pfountain.cli.commands.simulate import simulate
from p2pfountain.cli.scenarios.cluster_view import ClusterView
from p2pfountain.sim.report import wording
from p2pfountain.sim.swarm.referee import Referee
from p2pfountain.units import parse_rate, parse_rate_unit

SWARM = 'size = "100M"\n[link]\n{}\n[[group]]\nrole = "fetcher"\n'


def run(folder, *words):
    """What the terminal shows, and the text of the report."""
    done = CliRunner().invoke(
        simulate, [*words, "--report", str(folder / "page.html")], catch_exceptions=False
    )
    page = (folder / "page.html").read_text("utf-8").split("<body>")[1]
    return " ".join(done.output.split()), " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_a_swarm_has_the_same_figures_everywhere(tmp_path):
    words = "--size=100K", "--fetchers=2", "--rate=1Mbit", "--loss=5%"
    terminal, page = run(tmp_path, *words)
    first, median, last, bound, copies, wasted = re.search(
        r"first (.*), median (.*), last (.*) links allow (.*) at best "
        r"seeders sent (.*) copies wasted blocks (\S+)",
        terminal,
    ).groups()
    assert first != median != last
    for wanted in (
        f"finished in {last}",
        f"Median finish {median} {first} to {last}",
        f"Bandwidth bound {bound}",
        f"Seeder upload {copies} copies",
        f"Wasted blocks {wasted}",
    ):
        assert wanted in page
    assert "links of 1 Mbit/s" in terminal and "1 Mbit/s each way" in page
    event = json.loads(CliRunner().invoke(simulate, [*words, "--json"]).stdout)
    assert (wording.duration(event["seconds"]), wording.duration(event["bound_seconds"])) == (last, bound)


def test_a_storage_run_gives_rates_in_its_unit(tmp_path):
    terminal, page = run(tmp_path, "storage", "--size=10K", "--trials=1", "--rate=10MB")
    assert "links of 10 MB/s" in terminal and "Links: 10 MB/s each way" in page
    assert re.search(r"The code stored (\S+ \w+)", terminal)[1] in page


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("100Mbit", "100 Mbit/s"),
        ("2.048mbps", "2.048 Mbit/s"),
        ("1500Kbit/s", "1,500 kbit/s"),
        ("1Gibit", "1 Gibit/s"),
        ("10M", "10 MiB/s"),
        ("0.1M", "0.1 MiB/s"),
        ("10MB", "10 MB/s"),
        ("50 KiB/s", "50 KiB/s"),
        ("4096", "4,096 B/s"),
    ],
)
def test_a_rate_reads_back_as_it_was_written(written, shown):
    assert wording.link_rate(parse_rate(written), parse_rate_unit(written)) == shown


@pytest.mark.parametrize(
    ("link", "shown"),
    [
        ("", "100 Mbit/s each way"),
        ('rate = "10M"\nup = "512kbit"', "512 kbit/s up, 10 MiB/s down"),
        ('up = "1MB"', "1 MB/s up, 12.5 MB/s down"),
        ('rate = "unlimited"\nup = 5000', "5,000 B/s up, unlimited down"),
    ],
)
def test_each_direction_keeps_its_unit(load, link, shown):
    assert wording.link(load(SWARM.format(link)).groups[0].link).startswith(shown)


@pytest.mark.parametrize(
    ("rate", "shown"), [('"100Mbit"', "80 Mbit/s"), ('"10M"', "9.54 MiB/s"), ("12500000", "10,000,000 B/s")]
)
def test_the_table_of_a_cluster_gives_rates_in_that_unit(load, capsys, monkeypatch, rate, shown):
    monkeypatch.setattr("p2pfountain.cli.scenarios.cluster_view.on_terminal", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    referee = Referee(load(SWARM.format(f"rate = {rate}")), virtual=False)
    (peer,) = referee.outcome.peers
    referee.join(0, peer)
    with ClusterView() as view:
        view.update(0, referee.outcome)
        referee.progress(1, peer, 10_000_000)
        view.update(1, referee.outcome)
    assert shown in capsys.readouterr().err
