"""Every GF(256) loop, and the fallback, against the `galois` package."""

import numpy as np
import pytest

from p2pfountain.kernels import load
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS
from p2pfountain.kernels.field import INVERSES, PRODUCTS, NumpyField

KERNELS = [kernel for kernel in (load("_field"), NumpyField()) if kernel]
LOOPS = {loop: kernel for kernel in KERNELS for loop in kernel.loops()}


@pytest.fixture(scope="module")
def products():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling would take longer than all of these tests
        import galois

        every = galois.GF(2**8, compile="python-calculate")(np.arange(256))
        return np.array(every[:, None] * every, np.uint8)


def test_the_tables(products):
    assert (products == PRODUCTS).all()
    assert (products[np.arange(1, 256), INVERSES[1:]] == 1).all()


@pytest.mark.parametrize("loop", LOOPS)
def test_every_product(loop, products):
    row = np.arange(256 + 77).astype(np.uint8)
    for factor in range(256):
        out = row[::-1].copy()
        LOOPS[loop].multiply_add(out, factor, row, loop)
        assert (out == row[::-1] ^ products[factor, row]).all()


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("width", [1, 255, 256, 257, 1184])
def test_many_rows(loop, width, products):
    random = np.random.default_rng(width)
    for sums, count in [(0, 3), (3, 0), (1, 1), (7, 1), (1, 65), (3, 64), (4, 130), (70, 2)]:
        out, factors, rows = (
            random.integers(256, size=shape, dtype=np.uint8)
            for shape in ((sums, width), (sums, count), (count, width))
        )
        factors[factors < 60] = 0
        expected = out ^ np.bitwise_xor.reduce(products[factors[:, :, None], rows], axis=1)
        LOOPS[loop].multiply_add_rows(out, factors, rows, width, loop)
        assert (out == expected).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_what_does_not_fit_is_refused_and_changes_nothing(kernel):
    out = memoryview(bytearray(b"12345678"))
    for call, *arguments in [
        (kernel.multiply_add, out, 256, b"a" * 8),
        (kernel.multiply_add, out, -1, b"a" * 8),
        (kernel.multiply_add, out, 2, b"a" * 4),
        (kernel.multiply_add, out, 2, b"a" * 8, "abacus"),
        (kernel.multiply_add, out[:4], 2, out[3:7]),
        (kernel.multiply_add, out[::2], 2, b"a" * 4),
        (kernel.multiply_add, out.toreadonly(), 2, b"a" * 8),
        (kernel.multiply_add_rows, out, b"ab", b"abcd", 0),
        (kernel.multiply_add_rows, out, b"ab", b"abc", 3),
        (kernel.multiply_add_rows, out, b"abc", b"abcd", 4),
        (kernel.multiply_add_rows, out, b"ab", b"", 4),
        (kernel.multiply_add_rows, out, out[:2], b"abcd", 4),
    ]:
        with pytest.raises(ARGUMENT_ERRORS):
            call(*arguments)
        assert out == b"12345678"
