"""Rebuilding one lost letter or block from the smallest bundle that suffices."""

from dataclasses import dataclass

from p2pfountain.codes.arguments import whole_blocks
from p2pfountain.codes.hierarchical.elimination import Elimination
from p2pfountain.codes.hierarchical.layout import Letter, ones, part, part_of
from p2pfountain.errors import InputError
from p2pfountain.kernels.buffers import Buffer
from p2pfountain.kernels.coding import kernels

Name = tuple[int, int]  # stream and position


@dataclass(frozen=True)
class Repair:
    """A plan to rebuild a lost block as the XOR of the letters `names`, which all lie within `bundle`."""

    bundle: range
    names: tuple[Name, ...]
    block_size: int

    def rebuild(self, blocks: Buffer) -> bytes:
        """Return the lost block or letter, given the letters of `names` as rows or end to end."""
        payloads = whole_blocks(blocks, self.block_size)
        if (count := len(payloads) // self.block_size) != len(self.names):
            raise InputError(f"cannot rebuild from {count:,} letters: give the {len(self.names):,} in names")
        out = bytearray(self.block_size)
        kernels().xor_blocks(out, payloads, range(count))
        return bytes(out)


def plan(lost: Letter, held: dict[Name, Letter], top: range, depth: int, block_size: int) -> Repair:
    """Return a repair from the smallest bundle around `lost` that suffices, from `depth` up to `top`."""
    names = sorted((name for name in held if held[name].top == lost.top), key=held.__getitem__)
    # Each letter's payload is one bit of its own, so the payload found for `lost` lists the letters to XOR.
    width = len(names) // 8 + 1
    system, waiting = Elimination(len(top), width), dict(enumerate(held[name] for name in names))
    around = [part(len(top), 1 << up, part_of(len(top), 1 << up, lost.low)) for up in range(depth, -1, -1)]
    for bundle in [range(lost.low, lost.low + lost.size), *around]:
        if len(bundle) < lost.size:
            continue
        for index, (size, _, low, bits) in list(waiting.items()):
            if bundle.start <= low and low + size <= bundle.stop:
                system.add(bits << low, size, (1 << index).to_bytes(width, "little"))
                del waiting[index]
        if (found := system.value(lost.bits << lost.low)) is not None:
            needed = sorted(names[index] for index in ones(int.from_bytes(found, "little")))
            return Repair(top[bundle.start : bundle.stop], tuple(needed), block_size)
    raise InputError(
        f"cannot rebuild it: the {len(names):,} letters about blocks {top.start:,} to {top.stop - 1:,} "
        f"do not determine it. Find more; the whole bundle needs at least {system.missing:,}"
    )
