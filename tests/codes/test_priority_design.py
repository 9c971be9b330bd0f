"""The analysis, the designer and their command, against enumeration, real decodings and the paper."""

import itertools
import json
import math

import pytest
from click.testing import CliRunner

from p2pfountain.cli.commands.codes.codes import codes
from p2pfountain.codes.priority import PriorityCode, design, expected_levels
from p2pfountain.codes.priority.analysis import at_least
from p2pfountain.codes.priority.measure import measured_levels
from p2pfountain.errors import InputError

SIZES = [50, 100, 362]
WISHES = [[(130, 1), (980, 2)], [(270, 1), (385, 2)], [(240, 1), (500, 2)]]
PUBLISHED = [[0.5130, 0.0791, 0.4079], [0.0739, 0.5141, 0.4120], [0.3304, 0.2813, 0.3883]]


def decoded(kind, sizes, got):
    def decodes(k):
        ends = [k if kind == "plc" else i + 1 for i in range(k)]
        return all(sum(got[i:end]) >= sum(sizes[i:end]) for i, end in enumerate(ends))

    return max(k for k in range(len(sizes) + 1) if decodes(k))


@pytest.mark.parametrize("kind", ["slc", "plc"])
def test_the_analysis_equals_enumeration(kind):
    sizes, shares, means = [2, 1, 3, 2], [0.15, 0.3, 0.2, 0.35], [0.0] * 14
    for got in itertools.product(range(14), repeat=4):
        if sum(got) < 14:
            chance = math.prod(p**n / math.factorial(n) for p, n in zip(shares, got, strict=True))
            means[sum(got)] += math.factorial(sum(got)) * chance * decoded(kind, sizes, got)
    assert expected_levels(sizes, shares, range(14), kind) == pytest.approx(means, abs=1e-9)


def test_counts_far_apart_do_not_disturb_each_other():
    counts = [50, 130, 400, 980, 5000]
    alone = [expected_levels(SIZES, PUBLISHED[0], [count])[0] for count in counts]
    assert expected_levels(SIZES, PUBLISHED[0], counts) == pytest.approx(alone, abs=1e-8)
    assert alone == pytest.approx([0, 0.998, 1, 2.69, 3], abs=0.01)


def test_rlc_decodes_all_or_nothing():
    assert expected_levels(SIZES, PUBLISHED[0], [511, 512], "rlc") == [0, 3]


@pytest.mark.parametrize("kind", ["slc", "plc"])
@pytest.mark.parametrize("levels", [5, 50])
def test_real_decoding_agrees_with_the_analysis(kind, levels):
    code, counts, trials = PriorityCode([1000 // levels] * levels, 1, kind), [700, 1000, 1100, 1400, 2000], 8
    table = at_least(code.level_blocks, code.distribution, counts, kind)
    for chances, measured in zip(table, measured_levels(code, counts, trials, 0), strict=True):
        variance = sum((2 * k + 1) * chance for k, chance in enumerate(chances)) - chances.sum() ** 2
        assert abs(measured - chances.sum()) <= 3.5 * math.sqrt(max(variance, 0) / trials) + 0.01


@pytest.mark.parametrize("wishes", WISHES)
def test_the_papers_cases_are_met(wishes):
    found = design(SIZES, wishes)
    *means, everything = expected_levels(SIZES, found.distribution, [wishes[0][0], wishes[1][0], 1024])
    assert means[0] >= 0.99 and means[1] >= 1.99 and everything >= 2.98
    assert found.met and found.complete >= 0.99 and sum(found.distribution) == pytest.approx(1)


def test_the_published_densities_decode_nearly_as_the_dense_code():
    found = design(SIZES, WISHES[2], distribution=PUBLISHED[2])
    assert found.densities == pytest.approx([0.1487, 0.0558, 0.0263], abs=5e-5)
    sparse = PriorityCode(SIZES, 1, "plc", found.distribution, found.densities)
    assert measured_levels(sparse, [240, 500, 1024], 20, 0) == pytest.approx([1, 2, 3], abs=0.11)


def test_many_levels():
    found = design([20] * 9, [(150, 2), (240, 6)])
    assert found.expected[0] >= 1.99 and found.expected[1] >= 5.99 and found.complete >= 0.99


def run(line):
    return CliRunner().invoke(codes, ["priority", *line.split()], catch_exceptions=False).stdout


def test_the_command(tmp_path):
    line = "--sizes 50,100,362 --want 240:1 --want 500:2"
    event = json.loads(run(f"{line} --json"))
    assert event["event"] == "priority" and event["densities"][0] == pytest.approx(0.1487, abs=5e-5)
    table = run(f"{line} --trials 1 --plot {tmp_path / 'curve.svg'}")
    assert all(f"{share:.4f}" in table for share in event["distribution"])
    assert "sparse" in (tmp_path / "curve.svg").read_text()
    assert "falls short" in run(f"{line} --distribution 0.1,0.1,0.8")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--sizes 50,100,362 --want 40:1", "no distribution exists"),
        ("--sizes 50,100,362 --want 70:1", "no distribution exists"),
        ("--sizes 50,100,362 --want 500:1 --code rlc", "no distribution exists"),
        ("--sizes 50,100,362 --want 130:1 --want 385:2 --code slc", "no distribution was found"),
        ("--sizes 50,100 --want 240:3", "from 1 to 2"),
        ("--sizes 50,100 --want 240", "cannot read --want"),
        ("--sizes 50,,100", "cannot read --sizes"),
        ("--sizes 50,100 --stored 100", "from 150"),
        ("--sizes 50,100 --trials 1000000000", "cannot finish"),
        ("--sizes " + ",".join(["4"] * 1000), "too large"),
    ],
    ids=range(10),
)
def test_the_impossible_is_named(line, words):
    with pytest.raises(InputError, match=words):
        run(line)
