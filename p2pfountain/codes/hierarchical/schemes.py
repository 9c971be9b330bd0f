"""The paper's schemes: HB, rateless and systematic, HB' and HB''."""

import math
import struct
from collections.abc import Iterable
from fractions import Fraction

from p2pfountain.codes.arguments import flat_view, whole_number
from p2pfountain.codes.hierarchical.checks import Ratio, positions, ratio
from p2pfountain.codes.hierarchical.coders import Decoder, Encoder, Solver
from p2pfountain.codes.hierarchical.layout import ONE, Letter, draw, part, part_of, random_letter, thresholds
from p2pfountain.codes.hierarchical.outer import Outer
from p2pfountain.codes.hierarchical.repair import Name, Repair, plan
from p2pfountain.codes.online import MAX_BLOCK_SIZE
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.sizes import BLOCK_SIZE, MAX_BLOCKS

MAX_BUNDLE = 1 << 15  # its rows alone take 128 MiB, and eliminating them takes minutes
EPSILON = Fraction(1, 8)
_LEAST_EPSILON = Fraction(1, 1024)


class _Code:
    """The base of the schemes: a message split into top bundles, each with its own hierarchy."""

    length = 1 << 64  # of a stream
    outer: Outer | None = None

    def __init__(self, size: int, block_size: int, epsilon: Ratio, most_epsilon: Fraction | int) -> None:
        self.block_size = whole_number("the block size", block_size, 1, MAX_BLOCK_SIZE)
        self.size = whole_number("the message size", size, 1, MAX_BLOCKS * self.block_size)
        self.message_blocks = -(-self.size // self.block_size)
        self.epsilon = ratio("epsilon", epsilon, _LEAST_EPSILON, most_epsilon)

    def _divide(self, blocks: int, count: int, epsilon: Fraction, remedy: str) -> None:
        if (largest := -(-blocks // count)) > MAX_BUNDLE:
            raise InputError(f"a bundle of {largest:,} blocks is over the limit of {MAX_BUNDLE:,}: {remedy}")
        self.bundles = [part(blocks, count, index) for index in range(count)]
        self._thresholds = [thresholds(len(bundle), epsilon) for bundle in self.bundles]

    def _divide_for(self, blocks: int, epsilon: Fraction, beta: Fraction) -> None:
        """Size the top bundles by lemma 3. It omits a constant: the Chernoff bound needs 2 ln(1/β) / ε²."""
        halvings = (math.ceil(1 / beta) - 1).bit_length()
        least = math.ceil(3 * halvings / (2 * epsilon**2) + 4 / epsilon)
        self._divide(blocks, max(1, blocks // least), epsilon / 2, "use a larger epsilon")

    def letter(self, stream: int, position: int) -> Letter:
        """The equation of a name, which must be valid."""
        where, level, which = struct.unpack("<QII", draw(stream, position, 16))
        blocks = self.bundles[-1].stop
        top = part_of(blocks, len(self.bundles), where * blocks >> 64)
        depth = sum(level < threshold for threshold in self._thresholds[top])
        bundle = part(len(self.bundles[top]), 1 << depth, which >> (32 - depth))
        return random_letter(stream, position, top, bundle)

    def encoder(self, data: Buffer) -> Encoder:
        """An encoder for a copy of `data`."""
        message = flat_view("the message", data)
        if len(message) != self.size:
            raise InputError(f"the message has {len(message):,} bytes, but this code is for {self.size:,}")
        composite = memoryview(bytearray(self.bundles[-1].stop * self.block_size))
        composite[: self.size] = message
        if self.outer:
            self.outer.fill(composite, self.block_size)
        return Encoder(self, composite)

    def solver(self) -> Solver:
        """A decoder that takes the names of letters, without their payloads."""
        return Solver(self)

    def decoder(self) -> Decoder:
        """A decoder of letters."""
        return Decoder(self)

    def repair(self, lost: int | Name, held: Iterable[Name]) -> Repair:
        """How to rebuild a message block (a number) or a letter (a name), from the names still `held`."""
        if isinstance(lost, tuple):
            wanted = self._named(lost)
        else:
            block = whole_number("the lost block", lost, 0, self.message_blocks - 1)
            top = part_of(self.bundles[-1].stop, len(self.bundles), block)
            wanted = Letter(1, top, block - self.bundles[top].start, 1)
        letters = {}
        for name in held:
            letter = self._named(name)
            letters[name[0], name[1]] = letter
        depth = len(self._thresholds[wanted.top])
        return plan(wanted, letters, self.bundles[wanted.top], depth, self.block_size)

    def _named(self, name: Name) -> Letter:
        try:
            stream, position = name
        except (TypeError, ValueError):
            raise InputError(f"{name!r} is not the name of a letter: give (stream, position)") from None
        return self.letter(stream, positions(stream, position, 1, self.length)[0])


class HBCode(_Code):
    """HB, rateless: one bundle of b blocks, decoded from (1 + ε)b letters in about εb² XORs.

    With `epsilon` over 1/2 there is one level, which makes it a dense random code.
    """

    def __init__(self, size: int, block_size: int = BLOCK_SIZE, epsilon: Ratio = EPSILON) -> None:
        super().__init__(size, block_size, epsilon, 1)
        self._divide(self.message_blocks, 1, self.epsilon, "use larger blocks, or LinearHBCode")


class SystematicHBCode(HBCode):
    """HB at a fixed rate: `length` letters, `stretch` (c) times the message's blocks, which come first."""

    def __init__(
        self, size: int, block_size: int = BLOCK_SIZE, epsilon: Ratio = EPSILON, stretch: Ratio = 2
    ) -> None:
        super().__init__(size, block_size, epsilon)
        self.stretch = ratio("the stretch", stretch, 1 + self.epsilon, 256)
        self.length = math.ceil(self.stretch * self.message_blocks)

    def letter(self, stream: int, position: int) -> Letter:
        blocks = self.message_blocks
        if position < blocks:
            return Letter(1, 0, position, 1)
        # Assigned in rotation, not at random, so that no bundle gets too few. The largest come first.
        from_end, checks = self.length - 1 - position, self.length - blocks
        depth = sum(from_end < checks * threshold // ONE for threshold in self._thresholds[0])
        return random_letter(stream, position, 0, part(blocks, 1 << depth, from_end % (1 << depth)))


class PartialHBCode(_Code):
    """HB': many bundles, of which (1 + ε)n letters recover all but a fraction `beta`, in linear time."""

    def __init__(
        self, size: int, block_size: int = BLOCK_SIZE, epsilon: Ratio = EPSILON, beta: Ratio = "1/64"
    ) -> None:
        super().__init__(size, block_size, epsilon, Fraction(1, 2))
        self.beta = ratio("beta", beta, Fraction(1, 10**12), Fraction(1, 2))
        self._divide_for(self.message_blocks, self.epsilon, self.beta)


class LinearHBCode(_Code):
    """HB'': HB' over an outer code, so that (1 + ε)n letters recover everything, in linear time."""

    def __init__(self, size: int, block_size: int = BLOCK_SIZE, epsilon: Ratio = EPSILON) -> None:
        super().__init__(size, block_size, epsilon, Fraction(1, 2))
        blocks, epsilon = self.message_blocks, self.epsilon
        auxiliary = math.ceil(epsilon * blocks / 3)
        self._divide_for(blocks + auxiliary, 2 * epsilon / (3 + epsilon), epsilon**2)
        self.outer = Outer(blocks, auxiliary)
