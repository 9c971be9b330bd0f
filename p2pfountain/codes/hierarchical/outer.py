"""The outer code of the scheme HB'': sparse random checks, in place of the paper's expander.

An unsolved bundle lacks only a few equations. Its blocks are written in terms of that many unknowns,
and the checks are solved for the unknowns of all such bundles together.
"""

from p2pfountain.codes.hierarchical.elimination import Elimination
from p2pfountain.codes.hierarchical.layout import outer_checks
from p2pfountain.kernels.coding import kernels

_MAX_UNKNOWNS = 1024  # their system is dense, so only a bound keeps decoding linear


class Outer:
    """The outer code. Each of its checks is an auxiliary block and some message blocks, whose XOR is zero."""

    def __init__(self, blocks: int, auxiliary: int) -> None:
        self.reach = min(auxiliary, _MAX_UNKNOWNS)  # the most equations that it can make up for
        self._checks = outer_checks(blocks, auxiliary)
        self._members: list[list[int]] = [[] for _ in range(auxiliary)]
        for block, checks in enumerate(self._checks):
            for check in checks:
                self._members[check].append(block)

    def fill(self, composite: memoryview, width: int) -> None:
        """Compute the auxiliary blocks in place."""
        for *sources, block in self._members:
            kernels().xor_blocks(composite[block * width : (block + 1) * width], composite, sources)

    def finish(
        self, unsolved: list[tuple[range, Elimination]], composite: memoryview, width: int
    ) -> tuple[int, int]:
        """Solve the `unsolved` bundles if the checks allow. Returns (equations lacking, XORs done)."""
        free = [top.start + column for top, system in unsolved for column in system.free_columns()]
        trial, chosen = Elimination(len(free), 0), []
        for check, row in self._rows(unsolved).items():
            before = trial.missing
            trial.add(row, len(free), b"")
            if trial.missing < before:
                chosen.append((check, row))
        if trial.missing:
            return trial.missing, 0

        def substitute() -> None:
            for top, system in unsolved:
                system.substitute(composite[top.start * width : top.stop * width])

        substitute()  # with every unknown zero, so a check's XOR is that of the unknowns in its row
        unknowns, error = Elimination(len(free), width), memoryview(bytearray(width))
        for check, row in chosen:
            if width:
                kernels().xor_blocks(error, composite, self._members[check])
            unknowns.add(row, len(free), error)
        values = memoryview(bytearray(len(free) * width))
        unknowns.substitute(values)
        for index, block in enumerate(free):
            composite[block * width : (block + 1) * width] = values[index * width : (index + 1) * width]
        substitute()
        return 0, unknowns.operations + sum(len(self._members[check]) - 1 for check, _ in chosen)

    def _rows(self, unsolved: list[tuple[range, Elimination]]) -> dict[int, int]:
        """The checks that touch the unsolved bundles, as rows over the unknowns."""
        rows: dict[int, int] = {}
        first = 0
        for top, system in unsolved:
            width = (system.missing + 7) // 8
            terms = memoryview(bytearray(len(top) * width))
            for index, column in enumerate(system.free_columns()):
                terms[column * width + index // 8] = 1 << index % 8
            system.propagate(terms, width)
            for column, block in enumerate(top):
                term = int.from_bytes(terms[column * width : (column + 1) * width], "little") << first
                for check in self._checks[block]:
                    rows[check] = rows.get(check, 0) ^ term
            first += system.missing
        return rows
