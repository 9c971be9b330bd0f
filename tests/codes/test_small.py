"""Small parity codes on payloads, and `p2pfountain codes tanner`."""

import itertools
import random
from xml.etree import ElementTree

import numpy as np
import pytest

from p2pfountain.codes import ParityCode
from p2pfountain.errors import InputError


def test_the_blocks_of_a_known_message():
    """Stored blocks depend on this order, and on which nodes are the coding nodes."""
    code = ParityCode(3, "(0)(1)(1)(0,1)")
    assert code.graph.coding_nodes == (0, 1)
    assert code.encoder(b"\x01\x02\x04").blocks(0, 0, 4).tolist() == [[1, 2], [4, 0], [4, 0], [5, 2]]


@pytest.mark.parametrize("shape", [(1, 1), (2, 4), (3, 5), (10, 3)])
def test_every_loss_decodes_as_often_as_the_analysis_says(shape):
    data = random.Random(0).randbytes(1001)
    code = ParityCode.best(len(data), *shape)
    blocks = code.encoder(data).blocks(0, 0, code.total_blocks)
    for lost, chance in enumerate((*code.graph.survival, 0), 1):
        outcomes = []
        for held in itertools.combinations(range(code.total_blocks), code.total_blocks - lost):
            decoder = code.decoder()
            done = any(decoder.add(0, position, blocks[position]) for position in reversed(held))
            assert decoder.message() == data if done else 1 <= decoder.missing <= lost
            outcomes.append(done)
        assert sum(outcomes) == chance * len(outcomes)


@pytest.mark.parametrize("size", [0, 1, 9, 150_001, 3_000_001])
def test_messages_stay_apart_while_memory_is_used_again(size):
    code = ParityCode.best(size, 10, 3)
    kept = []
    for seed in range(4):
        data = random.Random(seed).randbytes(size)
        code.encoder(b"\xff" * size)
        blocks = code.encoder(data).blocks(seed, 0, 13)
        decoder = code.decoder()
        assert decoder.add(seed, 2, np.asfortranarray(blocks[2:])) or decoder.add(0, 1, blocks[1])
        kept.append((data, blocks, decoder.message()))
    for data, blocks, message in kept:
        assert message == data
        assert blocks[:10].tobytes() == data.ljust(10 * code.block_size, b"\0")


def test_a_repeated_block_adds_nothing():
    code = ParityCode(4, "(0)(0)(0)", block_size=3)
    decoder = code.decoder()
    assert decoder.missing == 2
    assert not decoder.add(0, 0, b"abc") and not decoder.add(1, 0, b"xyz")
    assert decoder.missing == 1
    assert decoder.add(0, 1, b"d\0\0") and decoder.message() == b"abcd" and decoder.missing == 0


@pytest.mark.parametrize(
    "misuse",
    [
        lambda code: code.encoder(b"abc"),
        lambda code: code.encoder("abcd"),
        lambda code: code.encoder(b"abcd").blocks(0, 2, 2),
        lambda code: code.encoder(b"abcd").blocks(0, -1, 1),
        lambda code: code.decoder().add(0, 3, b"ab"),
        lambda code: code.decoder().add(0, 0, b"abc"),
        lambda code: code.decoder().add(0, 0, None),
        lambda code: code.decoder().message(),
        lambda code: ParityCode(4, code.graph, block_size=1),
        lambda code: ParityCode(4, None),
    ],
)
def test_misuse_is_refused(misuse):
    with pytest.raises(InputError):
        misuse(ParityCode(4, "(0)(0)(0)"))


def test_the_command_rates_a_graph(command):
    (event,) = command.run("codes", "tanner", "{(0)(1)(1)(0,1)}", "--json").events
    assert (event["event"], event["graph"], event["overhead"]) == ("tanner", "(0)(1)(1)(0,1)", 13 / 6)


def test_the_command_marks_and_draws_an_unproved_graph(command, tmp_path):
    done = command.run("codes", "tanner", "--best", 10, 5, "--edges", 20, "--plot", tmp_path / "a.svg")
    assert done.code == 0 and any("not proved optimal" in line for line in done.lines)
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("arguments", [(), ("(0)(0)", "--best", 2, 2), ("(0)(0)", "--edges", 4), ("(0",)])
def test_the_command_refuses_bad_usage(command, arguments):
    done = command.run("codes", "tanner", *arguments, "--json")
    assert done.code == 2 and done.events[0]["event"] == "error"
