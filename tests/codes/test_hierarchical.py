"""The hierarchical codes, on real payloads."""

import hashlib
import itertools
import random
import subprocess
import sys
from fractions import Fraction
from math import isqrt

import pytest

from p2pfountain.codes import HBCode, LinearHBCode, PartialHBCode, SystematicHBCode
from p2pfountain.codes.hierarchical import bin_game
from p2pfountain.codes.hierarchical.elimination import Elimination
from p2pfountain.codes.overhead import blocks_needed
from p2pfountain.errors import InputError

SCHEMES = [HBCode, SystematicHBCode, PartialHBCode, LinearHBCode]
VECTORS = ["c6cd82deb1611dbd", "c9efc4bad44de9e7", "e0864071d5324d77", "1d120a50621f6801"]


def sample(code):
    data = random.Random(code.size).randbytes(code.size)
    return data, code.encoder(data)


def solved(code, stream, count):
    solver = code.solver()
    solver.add(stream, 0, count)
    return solver


def rank(rows):
    basis = {}
    for row in rows:
        while row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        if row:
            basis[row.bit_length()] = row
    return len(basis)


@pytest.mark.parametrize("make", SCHEMES)
@pytest.mark.parametrize(("size", "block_size"), [(1, 1), (5, 8), (17, 8), (100, 3), (9001, 33)])
def test_letters_of_any_streams_in_any_order_give_the_message(make, size, block_size):
    code = make(size, block_size, "1/4")
    data, encoder = sample(code)
    decoder, solver, names = code.decoder(), code.solver(), random.Random(1)
    while decoder.missing:
        name = names.getrandbits(64), names.randrange(code.length)
        assert decoder.add(*name, encoder.blocks(*name, 1)) == solver.add(*name, 1)
    assert decoder.message() == data
    assert decoder.operations == solver.operations
    assert decoder.add(0, 0, encoder.blocks(0, 0, 1)) and decoder.message() == data


@pytest.mark.parametrize("epsilon", ["1/8", "1/16"])
def test_the_papers_size_decodes(epsilon):
    code = HBCode(4096 * 16, 16, epsilon)
    data, encoder = sample(code)
    decoder = code.decoder()
    assert decoder.add(3, 0, encoder.blocks(3, 0, int(4096 * (1 + code.epsilon))))
    assert decoder.message() == data


def test_rows_stay_in_their_bundles_and_rank_is_exact_in_any_order():
    code, system, rows = HBCode(300, 1), Elimination(300, 0), []
    letters = [code.letter(0, position) for position in range(310)]
    bundles = {(letter.low, letter.size) for letter in letters}
    for count, letter in enumerate(letters):
        rows.append(letter.bits << letter.low)
        system.add(rows[-1], letter.size, b"")
        if count % 30 == 0:
            assert system.missing == 300 - rank(rows)
    assert len({size for _, size in bundles}) > 3
    for row, size in zip(system.rows, system.sizes, strict=True):
        assert not row or any(row >> low << low == row < 1 << low + size for low, s in bundles if s == size)


def test_operations_grow_with_the_square_and_fall_with_epsilon():
    def cost(blocks, epsilon):
        solver = solved(HBCode(blocks, 1, epsilon), 0, blocks * 9 // 8)
        assert not solver.missing
        return solver.operations

    assert 3 < cost(1024, "1/8") / cost(512, "1/8") < 4.5
    assert cost(1024, "1/16") < cost(1024, "1/8") < 0.5 * cost(1024, 1)


def test_the_systematic_code_starts_with_the_message_and_pays_only_for_losses():
    code = SystematicHBCode(512 * 8, 8)
    data, encoder = sample(code)
    letters, costs = encoder.blocks(0, 0, code.length), []
    assert len(letters) == 1024 and letters[:512].tobytes() == data
    for lost in (0, 4, 200):
        decoder = code.decoder()
        decoder.add(0, lost, letters[lost:])
        assert decoder.message() == data
        costs.append(decoder.operations)
    assert costs[0] == 0 < 10 * costs[1] < costs[2]


def test_a_random_subset_of_the_systematic_code_decodes():
    code = SystematicHBCode(512, 1)
    for seed in range(5):
        solver = code.solver()
        for position in random.Random(seed).sample(range(code.length), 576):
            solver.add(0, position, 1)
        assert not solver.missing


def test_partial_recovery_gives_its_share_and_only_true_bytes():
    code = PartialHBCode(6000 * 4 - 1, 4, "1/4", "1/8")
    data, encoder = sample(code)
    decoder, shares = code.decoder(), []
    for start, count in ((0, 6000), (6000, 1500)):
        decoder.add(0, start, encoder.blocks(0, start, count))
        assert all(piece == data[at : at + len(piece)] for at, piece in decoder.pieces().items())
        shares.append(sum(map(len, decoder.pieces().values())) / code.size)
    assert 0.2 < shares[0] < 0.7 and shares[1] >= 7 / 8


def test_the_outer_code_completes_bundles_that_fall_short():
    code = LinearHBCode(3000 * 4, 4, "1/4")
    data, encoder = sample(code)
    needed = blocks_needed(code, 1)
    assert 3000 <= needed < code.bundles[-1].stop  # too few for the bundles alone
    decoder = code.decoder()
    assert not decoder.add(1, 0, encoder.blocks(1, 0, needed - 1))
    assert decoder.add(1, needed - 1, encoder.blocks(1, needed - 1, 1))
    assert decoder.message() == data


def test_the_linear_code_costs_the_same_for_each_block_across_a_tenfold_range():
    solvers = {n: solved(LinearHBCode(n, 1, "1/4"), 0, n * 5 // 4) for n in (2000, 20_000)}
    assert not any(solver.missing for solver in solvers.values())
    assert solvers[20_000].operations < 12 * solvers[2000].operations


@pytest.mark.parametrize("lost", [0, 200, 511, (0, 200), (0, 600), (0, 1023)])
def test_repair_uses_the_smallest_bundle_that_suffices(lost):
    code = SystematicHBCode(512 * 8, 8)
    letters = sample(code)[1].blocks(0, 0, code.length)
    position = lost if isinstance(lost, int) else lost[1]
    held = [(0, at) for at in random.Random(0).sample(range(1024), 640) if at != position]
    repair = code.repair(lost, held)
    assert set(repair.names) <= set(held)
    assert repair.rebuild(letters[[at for _, at in repair.names]]) == letters[position].tobytes()

    wanted, equations = code.letter(0, position), [code.letter(*name) for name in held]
    half = len(repair.bundle) // 2
    low = wanted.low // half * half
    inside = [e.bits << e.low for e in equations if low <= e.low and e.low + e.size <= low + half]
    assert rank([*inside, wanted.bits << wanted.low]) > rank(inside)


def test_one_loss_is_repaired_from_a_few_neighbours():
    code = SystematicHBCode(1024, 1)
    repairs = [
        code.repair(lost, [(0, at) for at in range(2048) if at != lost]) for lost in range(0, 1024, 50)
    ]
    assert all(len(repair.names) <= len(repair.bundle) <= 128 for repair in repairs)
    assert sum(len(repair.bundle) == 64 for repair in repairs) > len(repairs) / 2


def test_repair_in_a_later_top_bundle():
    code = PartialHBCode(1000 * 4, 4, "1/4", "1/8")
    data, encoder = sample(code)
    repair = code.repair(900, [(5, at) for at in range(2000)])
    assert 900 in repair.bundle
    assert repair.rebuild(encoder.blocks(5, 0, 2000)[[at for _, at in repair.names]]) == data[3600:3604]


def test_the_bin_game_has_the_papers_weights_and_cost():
    game = bin_game(4096, "1/8", 1000)
    assert game.weights == pytest.approx([0.190, 0.251, 0.174, 0.120, 0.083, 0.307], abs=0.001)
    assert game.wins >= 990 and game.cost / 4096**2 == pytest.approx(0.42, abs=0.005)
    assert bin_game(4096, "1/16", 1000).cost / 4096**2 == pytest.approx(0.25, abs=0.005)
    assert 400 < bin_game(4096, "1/8", 1000, load=1).wins < 600
    assert bin_game(4096, "1/8", 1000, load=0.9).wins == 0


def test_letters_follow_the_documented_format():
    blocks, epsilon = 1001, Fraction(1, 8)
    rooms = [isqrt((epsilon**2 * blocks + 4 * d) * 2 ** (d + 64) // blocks) for d in range(1, 6)]
    code = HBCode(blocks, 1, epsilon)
    data, encoder = sample(code)
    for position, letter in enumerate(encoder.blocks(7, 0, 60)):
        name = (7).to_bytes(8, "little") + position.to_bytes(8, "little")
        string = int.from_bytes(hashlib.shake_128(b"p2pfountain hb 1L" + name).digest(200), "little")
        depth = sum((string >> 64) % 2**32 < (2**32 - room) // (1 + epsilon) for room in rooms)
        index = (string >> 96) % 2**32 >> 32 - depth
        expected = 0
        for k, byte in enumerate(data[index * blocks >> depth : (index + 1) * blocks >> depth]):
            expected ^= byte * (string >> 128 + k & 1)
        assert letter[0] == expected


@pytest.mark.parametrize(("make", "digest"), list(zip(SCHEMES, VECTORS, strict=True)))
def test_the_documented_vectors(make, digest):
    data = bytes(itertools.islice(itertools.cycle(range(251)), 4000))
    letters = make(4000, 4, "1/4").encoder(data).blocks(7, 900, 1000)
    assert hashlib.sha256(letters).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: HBCode(0), "message size"),
        (lambda: HBCode(10, 0), "block size"),
        (lambda: HBCode(10**6, 1), "LinearHBCode"),
        *(
            (lambda bad=bad: HBCode(9, 1, bad), "epsilon")
            for bad in (0, 2, "1/0", "x", float("nan"), None, "1e999999999")
        ),
        (lambda: SystematicHBCode(9, 1, "1/8", 1), "stretch"),
        (lambda: PartialHBCode(9, 1, beta=0), "beta"),
        (lambda: LinearHBCode(10**6, 1, "1/100"), "larger epsilon"),
        (lambda: HBCode(9, 1).encoder(b"short"), "5 bytes"),
        (lambda: HBCode(9, 1).encoder(bytes(9)).blocks(-1, 0, 1), "stream"),
        (lambda: SystematicHBCode(9, 1).encoder(bytes(9)).blocks(0, 18, 1), "18 letters"),
        (lambda: HBCode(9, 2).decoder().add(0, 0, b"abc"), "whole blocks"),
        (lambda: HBCode(9, 1).decoder().message(), "at least 9"),
        (lambda: HBCode(9, 1).repair(9, []), "lost block"),
        (lambda: HBCode(9, 1).repair(1, [4]), "name of a letter"),
        (lambda: HBCode(9, 1).repair(1, []), "do not determine"),
        (lambda: SystematicHBCode(9, 1).repair(1, [(0, 1)]).rebuild(b"ab"), "give the 1"),
        (lambda: bin_game(100, trials=0), "trials"),
    ],
)
def test_impossible_requests_get_a_clear_error(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_importing_the_package_loads_none_of_this():
    check = "import sys, p2pfountain.codes; sys.exit('p2pfountain.codes.hierarchical' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
