"""A message from check blocks: `Solver` plans from their names, and `Decoder` also keeps their payloads."""

from p2pfountain.codes.arguments import whole_blocks
from p2pfountain.errors import InputError
from p2pfountain.kernels import coding
from p2pfountain.kernels.buffers import ARGUMENT_ERRORS, Buffer
from p2pfountain.kernels.memory import borrow

# The most that a decoder sets aside before blocks arrive to fill it. A segment fits.
_FIRST_ROOM = 8 << 20


class Solver:
    """Works out from names alone when the message is determined, and how to compute it.

    One thread at a time may add blocks. A repeated name adds nothing, but still has its place in `rows`.
    """

    def __init__(self, kernel: coding.Solver, block_size: int) -> None:
        self.block_size = block_size
        self._kernel = kernel

    @property
    def missing(self) -> int:
        """A lower bound on how many more blocks are needed: at least 1 until solved, then 0."""
        return self._kernel.missing

    @property
    def inactive(self) -> int:
        """The number of blocks that peeling left to elimination, whose cost grows with its square."""
        return self._kernel.inactive

    def add(self, stream: int, start: int, count: int) -> bool:
        """Take the names of `count` blocks from position `start` on. True once the message is determined."""
        try:
            return self._kernel.add(stream, start, count)
        except ARGUMENT_ERRORS as error:
            raise InputError(f"cannot add check blocks: {error}") from None

    def solve(self, rows: Buffer, out: Buffer) -> None:
        """Write the composite message to `out`, from `rows`: the blocks, end to end in the order added.

        `rows` is only read, and must not overlap `out`.
        """
        try:
            self._kernel.solve(rows, out, self.block_size)
        except ARGUMENT_ERRORS as error:
            raise InputError(f"cannot decode: {error}") from None

    def _consume(self, rows: memoryview, out: Buffer) -> None:
        """As `solve`, but `rows` may be overwritten, and has room after it for the auxiliary blocks.

        The C kernel is faster when it may work in the rows. The fallback has no such method.
        """
        getattr(self._kernel, "consume", self._kernel.solve)(rows, out, self.block_size)


class Decoder:
    """Collects check blocks, of any streams and in any order, until they give the message."""

    def __init__(self, solver: Solver, size: int, composite_size: int) -> None:
        self._solver = solver
        self._size = size
        self._composite_size = composite_size
        self._auxiliary_size = composite_size - size  # with the padding
        self._rows = memoryview(bytearray())
        self._filled = 0
        self._message = None if size else memoryview(b"")

    @property
    def missing(self) -> int:
        """A lower bound on how many more blocks are needed: at least 1 until the message is known, then 0."""
        return self._solver.missing

    def add(self, stream: int, start: int, blocks: Buffer) -> bool:
        """Take blocks from position `start` on, as rows or end to end. True once the message is known."""
        block_size = self._solver.block_size
        view = whole_blocks(blocks, block_size)
        done = self._solver.add(stream, start, view.nbytes // block_size)
        if self._message is not None:
            return True
        if self._filled or not done:
            self._keep(view)
        if done:
            composite = borrow(self._composite_size)
            if self._filled:
                self._solver._consume(self._rows, composite)
            else:  # blocks that all come at once need no copy
                self._solver.solve(view, composite)
            self._message = composite[: self._size].toreadonly()
            self._rows = memoryview(bytearray())
        return done

    def _keep(self, blocks: memoryview) -> None:
        """Append to the rows, and leave room after them for the auxiliary blocks."""
        start, end = self._filled, self._filled + len(blocks)
        if end + self._auxiliary_size > len(self._rows):
            self._grow(end + self._auxiliary_size)
        self._rows[start:end] = blocks
        self._filled = end

    def _grow(self, needed: int) -> None:
        """Move the rows to a pooled buffer, if possible one that will hold all of them.

        Growing a little at a time would touch new pages for each message, which takes as long as decoding.
        """
        usual = self._composite_size + self._size // 16  # enough for a code that only peels, too
        room = min(usual, max(_FIRST_ROOM, 4 * needed)) if needed <= usual else needed + needed // 2
        larger = borrow(room)
        larger[: self._filled] = self._rows[: self._filled]
        self._rows = larger

    def message(self) -> memoryview:
        """The message, read-only."""
        if self._message is None:
            raise InputError(f"the message is not known yet: add at least {self.missing} more blocks")
        return self._message
