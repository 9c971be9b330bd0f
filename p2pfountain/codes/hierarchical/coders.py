"""The encoder and the decoders, which all the schemes share."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from p2pfountain.codes.arguments import whole_blocks
from p2pfountain.codes.hierarchical.checks import positions
from p2pfountain.codes.hierarchical.elimination import Elimination
from p2pfountain.codes.hierarchical.layout import Letter, ones
from p2pfountain.codes.hierarchical.outer import Outer
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.coding import kernels


class Scheme(Protocol):
    size: int
    block_size: int
    message_blocks: int
    length: int
    bundles: list[range]
    outer: Outer | None

    def letter(self, stream: int, position: int) -> Letter: ...


def _letters(code: Scheme, stream: int, start: int, count: int) -> list[Letter]:
    return [code.letter(stream, position) for position in positions(stream, start, count, code.length)]


class Encoder:
    """Computes any letter from its name. It keeps no state, so threads may share it."""

    def __init__(self, code: Scheme, composite: memoryview) -> None:
        self.block_size = code.block_size
        self._code = code
        self._composite = composite

    def blocks(self, stream: int, start: int, count: int) -> NDArray[np.uint8]:
        """`count` letters from position `start` on, one in each row."""
        code, xor_blocks = self._code, kernels().xor_blocks
        letters = _letters(code, stream, start, count)
        out = np.empty((len(letters), self.block_size), np.uint8)
        # Bundle by bundle, so that the blocks being read stay in the cache.
        for index in sorted(range(len(letters)), key=lambda at: (letters[at].top, letters[at].low)):
            letter = letters[index]
            first = code.bundles[letter.top].start + letter.low
            xor_blocks(out[index], self._composite[first * self.block_size :], ones(letter.bits))
        return out


class _Progress:
    """The state of one decoding, with payloads of `width` bytes. A width of 0 tracks names only."""

    def __init__(self, code: Scheme, width: int) -> None:
        self._code = code
        self._width = width
        self._composite = memoryview(bytearray(code.bundles[-1].stop * width))
        self._unsolved = {top: Elimination(len(blocks), width) for top, blocks in enumerate(code.bundles)}
        self._lacking = code.bundles[-1].stop  # equations, over all bundles
        self._tolerated = code.outer.reach if code.outer else 0  # the outer code cannot make up for more
        self._operations = 0

    @property
    def missing(self) -> int:
        """A lower bound on how many more letters are needed: at least 1 until solved, then 0."""
        return max(0, self._lacking - self._tolerated)

    @property
    def operations(self) -> int:
        """How many times one letter has been XORed into another."""
        return self._operations + sum(system.operations for system in self._unsolved.values())

    @property
    def recovered(self) -> list[range]:
        """The message blocks that are known, as one run for each decoded top bundle."""
        end = self._code.message_blocks
        return [
            range(blocks.start, min(blocks.stop, end))
            for top, blocks in enumerate(self._code.bundles)
            if top not in self._unsolved and blocks.start < end
        ]

    def _take(self, letters: Sequence[Letter], payloads: memoryview) -> bool:
        width, bundles = self._width, self._code.bundles
        # Small bundles first: their letters are the cheap ones, and the costly surplus is never touched.
        for index in sorted(range(len(letters)), key=lambda at: (letters[at].top, letters[at].size)):
            size, top, low, bits = letters[index]
            if system := self._unsolved.get(top):
                before = system.missing
                system.add(bits << low, size, payloads[index * width : (index + 1) * width])
                self._lacking -= before - system.missing
                if not system.missing:
                    system.substitute(self._composite[bundles[top].start * width : bundles[top].stop * width])
                    self._operations += self._unsolved.pop(top).operations
        if self._code.outer and self._unsolved and not self.missing:
            unsolved = [(bundles[top], system) for top, system in self._unsolved.items()]
            gap, operations = self._code.outer.finish(unsolved, self._composite, width)
            self._tolerated = self._lacking - gap
            if not gap:
                self._operations = self.operations + operations
                self._unsolved.clear()
        return not self.missing


class Solver(_Progress):
    """Works out from names alone when the message is determined, and what decoding costs."""

    def __init__(self, code: Scheme) -> None:
        super().__init__(code, 0)

    def add(self, stream: int, start: int, count: int) -> bool:
        """Take the names of `count` letters from position `start` on. True once the message is determined."""
        return self._take(_letters(self._code, stream, start, count), memoryview(b""))


class Decoder(_Progress):
    """Takes letters, of any streams and in any order, until they give the message."""

    def __init__(self, code: Scheme) -> None:
        super().__init__(code, code.block_size)

    def add(self, stream: int, start: int, blocks: Buffer) -> bool:
        """Take letters from position `start` on, as rows or end to end. True once the message is known."""
        payloads = whole_blocks(blocks, self._width)
        return self._take(_letters(self._code, stream, start, len(payloads) // self._width), payloads)

    def message(self) -> memoryview:
        """The message, read-only."""
        if self.missing:
            raise InputError(f"the message is not known yet: add at least {self.missing} more blocks")
        return self._composite[: self._code.size].toreadonly()

    def pieces(self) -> dict[int, memoryview]:
        """The bytes of `recovered`, read-only, by their offset in the message."""
        known, width = self._composite[: self._code.size].toreadonly(), self._width
        return {run.start * width: known[run.start * width : run.stop * width] for run in self.recovered}
