"""The `_coding` extension against its numpy fallback, and the arguments that both must refuse."""

import contextlib
import random
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from p2pfountain.codes import OnlineCode
from p2pfountain.codes.parameters import degree_table, published, tuned
from p2pfountain.errors import InputError
from p2pfountain.kernels import coding_fallback, load
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS

extension = load("_coding")
needs_extension = pytest.mark.skipif(extension is None, reason="the extension is not built")
each_implementation = pytest.mark.parametrize(
    "kernels",
    [pytest.param(extension, id="c", marks=needs_extension), pytest.param(coding_fallback, id="fallback")],
)


def graph_of(kernels, p):
    table = degree_table(p.max_degree, p.degree_one)
    return kernels.Graph(p.message_blocks, p.auxiliary_blocks, p.auxiliary_degree, p.redraws, table)


def encode(graph, p, block_size, stream, count):
    """A composite message, and the first `count` blocks of a stream."""
    composite = bytearray(random.Random(0).randbytes((p.message_blocks + p.auxiliary_blocks) * block_size))
    graph.fill_auxiliary(composite, block_size)
    rows = bytearray(count * block_size)
    graph.write(composite, block_size, stream, 0, count, rows, block_size)
    return composite, rows


@pytest.mark.parametrize("kernel", extension.xor_kernels() if extension else [])
@pytest.mark.parametrize("in_place", [False, True])
def test_xor_of_every_size(kernel, in_place):
    rng = random.Random(1)
    for size in [*range(1, 1400), 2431, 2432, 2433, 2497, 5000, 100_001]:
        ours = bytearray(rng.randbytes(1 + 5 * size))
        theirs = ours.copy()
        indices = [2] * in_place + rng.choices([0, 1, 3, 4], k=rng.randrange(6))
        for kernels, memory, name in (extension, ours, kernel), (coding_fallback, theirs, None):
            blocks = memoryview(memory)[1:]  # an odd address
            kernels.xor_blocks(blocks[2 * size : 3 * size], blocks, indices, name)
        assert ours == theirs, size


@needs_extension
@pytest.mark.parametrize("choose", [tuned, published])
@pytest.mark.parametrize("blocks", [0, 1, 2, 9, 200, 2500])
def test_encoding_matches_the_fallback(choose, blocks):
    p = choose(blocks)
    ours, theirs = graph_of(extension, p), graph_of(coding_fallback, p)
    for stream, position in (0, 0), (7, 1), (2**64 - 1, 2**32 - 1):
        assert ours.neighbours(stream, position) == theirs.neighbours(stream, position)
    assert encode(ours, p, 70, 3, 1500) == encode(theirs, p, 70, 3, 1500)


@needs_extension
@pytest.mark.parametrize(
    "p",
    [
        *(choose(blocks) for choose in (tuned, published) for blocks in (1, 2, 9, 200, 1200)),
        published(600)._replace(eliminate_from=600),  # peels a part first
        tuned(600)._replace(eliminate_from=100),  # leaves a dense system many words wide
    ],
    ids=lambda p: f"{p.message_blocks}-{p.max_degree}-{p.eliminate_from}",
)
def test_solving_matches_the_fallback_at_every_block(p):
    graphs = graph_of(extension, p), graph_of(coding_fallback, p)
    for stream in range(3):
        ours, theirs = (
            extension.Solver(graphs[0], p.eliminate_from),
            coding_fallback.Solver(graphs[1], p.eliminate_from),
        )
        count = 0
        while ours.missing:
            assert ours.add(stream, count, 1) == theirs.add(stream, count, 1)
            assert ours.missing == theirs.missing
            count += 1
        composite, rows = encode(graphs[0], p, 33, stream, count)
        for solver in ours, theirs:
            out = bytearray(b"\xaa" * len(composite))
            solver.solve(bytes(rows), out, 33)
            assert out == composite
        out = bytearray(b"\xaa" * len(composite))
        ours.consume(rows + b"\xbb" * (p.auxiliary_blocks * 33), out, 33)
        assert out == composite


@needs_extension
@pytest.mark.parametrize("block_size", [1, 31, 1184])
@pytest.mark.parametrize("blocks", [0, 1, 130, 4096])
def test_consuming_gives_the_message_despite_repeated_blocks(blocks, block_size):
    p = tuned(blocks)
    graph = graph_of(extension, p)
    composite, rows = encode(graph, p, block_size, 5, blocks + 60)
    solver, repeated = extension.Solver(graph, p.eliminate_from), blocks // 3
    solver.add(5, 0, repeated)
    assert solver.add(5, 0, blocks + 60)
    out = bytearray(b"\xaa" * len(composite))
    solver.consume(
        rows[: repeated * block_size] + rows + bytes(p.auxiliary_blocks * block_size), out, block_size
    )
    assert out == composite


def test_a_decoder_keeps_first_blocks_that_turn_out_too_few():
    message, code = random.Random(3).randbytes(3000), OnlineCode.paper(3000, 10)
    blocks, decoder = code.encoder(message).blocks(1, 0, 900), code.decoder()
    assert not decoder.add(1, 0, blocks[:300])
    with pytest.raises(InputError, match="stream"):
        decoder.add(-1, 0, blocks[:5])
    assert decoder.add(1, 300, blocks[300:])
    assert decoder.message() == message


@needs_extension
def test_consuming_refuses_rows_that_it_cannot_work_in():
    p = tuned(50)
    solver, count = extension.Solver(graph_of(extension, p), p.eliminate_from), 0
    with pytest.raises(ValueError, match="not known yet"):
        solver.consume(bytearray(999), bytearray(999), 1)
    while not solver.add(0, count, 1):
        count += 1
    room = count + 1 + p.auxiliary_blocks
    with pytest.raises(ValueError, match="too few"):
        solver.consume(bytearray(room - 1), bytearray(999), 1)
    with pytest.raises(TypeError):
        solver.consume(bytes(room), bytearray(999), 1)


@needs_extension
@pytest.mark.parametrize("make", [OnlineCode, OnlineCode.paper])
@pytest.mark.parametrize(
    ("size", "block_size", "repeats"), [(9999, 7, 9), (3 << 20, 1184, 3), (9 << 20, 999, 1)]
)
def test_a_decoder_keeps_its_rows_when_they_outgrow_their_buffer(make, size, block_size, repeats):
    message, code = random.Random(size).randbytes(size), make(size, block_size)
    encoder, decoder, start = code.encoder(message), code.decoder(), 0
    while decoder.missing:
        blocks = encoder.blocks(1, start, 52)
        for _ in range(repeats):
            decoder.add(1, start, blocks)
        blocks[:] = 0
        start += 52
    assert decoder.message() == message


@each_implementation
@pytest.mark.parametrize(
    "call",
    [
        lambda k, g: k.Graph(-1, 3, 3, 0, b""),
        lambda k, g: k.Graph(2**24 + 1, 3, 3, 0, b""),
        lambda k, g: k.Graph(10, 2, 3, 0, b""),
        lambda k, g: k.Graph(10, 30, 17, 0, b""),
        lambda k, g: k.Graph(10, 3, 3, -1, b""),
        lambda k, g: k.Graph(10, 3, 3, 0, b"odd"),
        lambda k, g: k.Graph(10, 3, 3, 0, array("I", range(4096))),
        lambda k, g: g.neighbours(0, 2**32),
        lambda k, g: g.neighbours(0.5, 0),
        lambda k, g: g.fill_auxiliary(bytearray(103), 8),
        lambda k, g: g.fill_auxiliary(bytes(104), 8),
        lambda k, g: g.fill_auxiliary(bytearray(104), 0),
        lambda k, g: g.fill_auxiliary(bytearray(104), 2**62),
        lambda k, g: g.write(bytes(103), 8, 0, 0, 1, bytearray(8), 8),
        lambda k, g: g.write(bytes(104), 8, 0, 0, 2, bytearray(17), 10),
        lambda k, g: g.write(bytes(104), 8, 0, 0, 2, bytearray(99), 7),
        lambda k, g: g.write(bytes(104), 8, 0, 0, 5, bytearray(99), 2**62),
        lambda k, g: g.write(bytes(104), 8, 0, 0, -1, bytearray(99), 8),
        lambda k, g: g.write(bytes(104), 8, 0, -1, 1, bytearray(99), 8),
        lambda k, g: g.write(bytes(104), 8, 0, 0, 1, bytes(99), 8),
        lambda k, g: g.write(bytes(104), 8, 0, 0, 1, memoryview(bytearray(99))[::2], 8),
        lambda k, g: k.Solver(g, None).add(0, 2**32 - 1, 2),
        lambda k, g: k.Solver(g, None).solve(bytes(999), bytearray(104), 8),
        lambda k, g: k.xor_blocks(bytearray(8), bytes(23), [2]),
        lambda k, g: k.xor_blocks(bytearray(8), bytes(24), [-1]),
        lambda k, g: k.xor_blocks(bytearray(), bytes(24), [0]),
        lambda k, g: k.xor_blocks(bytearray(8), bytes(24), [0], "abacus"),
    ],
)
def test_bad_arguments_are_refused(kernels, call):
    graph = graph_of(kernels, published(10))
    with pytest.raises(ARGUMENT_ERRORS):
        call(kernels, graph)


@each_implementation
def test_a_solver_survives_use_from_several_threads(kernels):
    p = tuned(3000)
    solver = kernels.Solver(graph_of(kernels, p), p.eliminate_from)

    def feed(stream):
        start = 0
        while solver.missing:
            with contextlib.suppress(RuntimeError):
                solver.add(stream, start, 1100)
                start += 1100
        out = bytearray(b"\xaa" * 4000)
        solver.solve(bytes(20_000), out, 1)
        return out[:3000]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(feed, range(3))) == [bytes(3000)] * 3
