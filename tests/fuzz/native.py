"""Targets for each entry point of the C extensions, beside its fallback."""

from array import array

from fuzz.mutate import EDGES

from p2pfountain.codes.parameters import degree_table, published, tuned
from p2pfountain.kernels import coding_fallback, load
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS
from p2pfountain.kernels.field import NumpyField

REFUSED = "refused"


def exact(data):
    """A copy with no spare byte after it, unlike a bytearray, so that the sanitizer sees one too far."""
    view = memoryview(array("B", [0]) * len(data))
    view[:] = data
    return view


def attempt(function, *arguments):
    try:
        return function(*arguments)
    except ARGUMENT_ERRORS:
        return REFUSED


def near(random, right):
    """Mostly the right value."""
    if random.random() < 0.93:
        return right
    return random.choice([right - 1, right + 1, random.choice(EDGES)])


def filled(random, size):
    return exact(random.randbytes(max(0, size + random.choice([0] * 12 + [-1, 1, -size]))))


def agree(ours, fallback, *arguments):
    """Call both, each on its own copy of the buffers, and return the result."""
    copies = [exact(value) if type(value) is memoryview else value for value in arguments]
    result, expected = attempt(ours, *arguments), attempt(fallback, *copies)
    assert result == expected, (ours, result, expected, arguments)
    assert result is REFUSED or list(arguments) == copies, (ours, arguments)
    return result


def xor(random):
    extension, size = load("_coding"), random.choice([random.randrange(300), random.randrange(3000)])
    name, count = random.choice(extension.xor_kernels()), random.randrange(1, 6)
    indices = [near(random, random.randrange(count)) for _ in range(random.randrange(12))]
    blocks = filled(random, size * count)
    agree(
        lambda *given: extension.xor_blocks(*given, name),
        coding_fallback.xor_blocks,
        filled(random, size),
        blocks,
        indices,
    )


def field(random):
    extension, fallback = load("_field"), NumpyField()
    loop, width = random.choice(extension.loops()), random.choice([1, 255, 256, 257, random.randrange(900)])
    sums, count = random.choice([0, 1, 1, 3, 4, 9]), random.choice([0, 1, 1, 2, 63, 64, 65, 130])
    agree(
        lambda *given: extension.multiply_add(*given, loop),
        fallback.multiply_add,
        filled(random, width),
        near(random, random.randrange(256)),
        filled(random, width),
    )
    agree(
        lambda *given: extension.multiply_add_rows(*given, loop),
        fallback.multiply_add_rows,
        filled(random, sums * width),
        filled(random, sums * count),
        filled(random, count * width),
        near(random, width),
    )


def _graphs(random):
    blocks = random.randrange(random.choice([4, 40, 40, 40, 400, 400, 3000]))
    p = random.choice([tuned, tuned, published])(blocks)
    shape = [p.message_blocks, p.auxiliary_blocks, p.auxiliary_degree, p.redraws]
    table = array("I", bytes(degree_table(p.max_degree, p.degree_one)))
    if blocks < 40 and random.random() < 0.5:
        shape[random.randrange(4)] = random.choice([-1, 0, 1, 2, 16, 17, 64, 65, (1 << 24) + 1, 1 << 31])
        if random.random() < 0.5:
            table = array("I", sorted(random.getrandbits(32) for _ in range(random.choice([0, 1, 9, 200]))))
    ours, fallback = (
        attempt(module.Graph, *shape, exact(bytes(table))) for module in (load("_coding"), coding_fallback)
    )
    assert (ours is REFUSED) == (fallback is REFUSED), shape
    return ours, fallback, shape[0], shape[0] + shape[1]


def graph(random):
    ours, fallback, _, columns = _graphs(random)
    if ours is REFUSED:
        return
    size, count = random.choice([1, 7, 32, 70, 1184 if columns < 50 else 3]), random.randrange(40)
    stream, start = near(random, random.getrandbits(64)), near(random, random.randrange(8192))
    composite, stride = filled(random, columns * size), size + random.choice([0, 48])
    out = filled(random, (count - 1) * stride + size)
    agree(ours.neighbours, fallback.neighbours, stream, start)
    agree(ours.fill_auxiliary, fallback.fill_auxiliary, composite, near(random, size))
    sizes = near(random, size), stream, start, near(random, count)
    agree(ours.write, fallback.write, composite, *sizes, out, near(random, stride))
    # No fallback here: a table out of order means nothing, but must still be safe to draw from.
    table = exact(random.randbytes(random.choice([3, 4, 400, 4 * 4095, 4 * 4096])))
    if (wild := attempt(load("_coding").Graph, 9, 3, 2, 1, table)) is not REFUSED:
        assert all(block < 12 for block in wild.neighbours(random.getrandbits(64), 0))
        wild.write(exact(bytes(12)), 1, random.getrandbits(64), 0, count, exact(bytes(count)), 1)


def solver(random):
    ours, fallback, blocks, columns = _graphs(random)
    if ours is REFUSED:
        return
    size, rows, start_at = random.choice([1, 8, 33]), bytearray(), random.choice([None, 0, blocks, blocks])
    composite = exact(random.randbytes(columns * size))
    ours.fill_auxiliary(composite, size)
    solvers = [load("_coding").Solver(ours, start_at)]
    if blocks < 100:
        solvers.append(coding_fallback.Solver(fallback, start_at))
    for _ in range(24):
        # Few streams, so that names repeat.
        run = near(random, random.randrange(4)), near(random, random.randrange(2 * blocks + 9))
        count = random.randrange(-1, blocks // 3 + 4)
        answers = {attempt(each.add, *run, count) for each in solvers}
        assert len(answers) == 1, answers
        if REFUSED not in answers:
            ours.write(composite, size, *run, count, out := exact(bytes(count * size)), size)
            rows += out
        if True in answers:
            break
    for each in solvers:
        attempt(
            each.solve, filled(random, len(rows) // 2), filled(random, columns * size), near(random, size)
        )
        result = attempt(each.solve, exact(rows), out := exact(bytes(columns * size)), size)
        assert result is REFUSED if each.missing else out == composite
    consume, room = solvers[0].consume, bytes((columns - blocks) * size)
    attempt(consume, filled(random, len(rows)), filled(random, columns * size), near(random, size))
    result = attempt(consume, exact(rows + room), out := exact(bytes(columns * size)), size)
    assert result is REFUSED if solvers[0].missing else out == composite
