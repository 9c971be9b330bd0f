"""Gaussian elimination over GF(2) that keeps the bundle structure, a letter at a time.

Two rows that share a column are about nested bundles. The row about the smaller bundle is always added to
the other, so no row ever has a one outside its bundle, whatever the order of arrival.
"""

from p2pfountain.codes.hierarchical.layout import ones
from p2pfountain.kernels.coding import kernels


class Elimination:
    """The rows of one top bundle. A `block_size` of 0 keeps no payloads, but counts the same."""

    def __init__(self, columns: int, block_size: int) -> None:
        self.columns = self.missing = columns
        self.operations = 0  # XORs of one letter into another
        self._block_size = block_size
        # Indexed by a row's bit length, so entry 0 stays empty and stops the reduction of a zero row.
        self.rows = [0] * (columns + 1)
        self.sizes = [columns + 1] * (columns + 1)  # of each row's bundle; too large where there is no row
        self._slots = [0] * (columns + 1)  # where each row's payload lies
        self._spare = 0
        self._payloads = memoryview(bytearray((columns + 1) * block_size))

    def add(self, row: int, size: int, payload: memoryview | bytes) -> None:
        """Take an equation about a bundle of `size` blocks."""
        if not self.missing:
            return
        rows, sizes, slots, slot = self.rows, self.sizes, self._slots, self._spare
        self._payload(slot)[:] = payload
        while True:
            row, sources = self._reduce(row, size)
            if not row:
                self._spare = slot
                return
            if sources:
                self.operations += len(sources)
                if self._block_size:
                    sources.append(slot)
                    kernels().xor_blocks(self._payload(slot), self._payloads, sources)
            # If a row about a larger bundle holds this column, it is swapped out and reduced next.
            lead = row.bit_length()
            rows[lead], row = row, rows[lead]
            sizes[lead], size = size, sizes[lead]
            slots[lead], slot = slot, slots[lead]
            if not row:
                self.missing -= 1
                self._spare = self.columns - self.missing
                return

    def value(self, row: int) -> bytearray | None:
        """The payload that `row` must have, if the equations determine it."""
        rest, sources = self._reduce(row, self.columns)
        if rest:
            return None
        payload = bytearray(self._block_size)
        kernels().xor_blocks(payload, self._payloads, sources)
        return payload

    def free_columns(self) -> list[int]:
        """The columns that lead no row."""
        return [column for column, row in enumerate(self.rows[1:]) if not row]

    def substitute(self, out: memoryview) -> None:
        """Write every block to `out`, which already holds those of the free columns."""
        self.operations += sum(row.bit_count() - 1 for row in self.rows if row)
        if width := self._block_size:
            for column, row in enumerate(self.rows[1:]):
                if row:
                    out[column * width : (column + 1) * width] = self._payload(self._slots[column + 1])
            self.propagate(out, width)

    def propagate(self, out: memoryview, width: int) -> None:
        """Add to each leading column of `out` the other columns of its row, from the lowest up."""
        xor_blocks = kernels().xor_blocks
        for column, row in enumerate(self.rows[1:]):
            if row.bit_count() > 1:
                xor_blocks(out[column * width : (column + 1) * width], out, ones(row))

    def _reduce(self, row: int, size: int) -> tuple[int, list[int]]:
        rows, sizes, slots = self.rows, self.sizes, self._slots
        sources = []
        while sizes[lead := row.bit_length()] <= size:
            row ^= rows[lead]
            sources.append(slots[lead])
        return row, sources

    def _payload(self, slot: int) -> memoryview:
        return self._payloads[slot * self._block_size : (slot + 1) * self._block_size]
