"""Segments with the same hash, as of a file that a share has twice. One is fetched, the rest copied."""

from collections.abc import Iterable

from p2pfountain.formats.manifest import Segment
from p2pfountain.formats.payloads.key_table import KeyTable
from p2pfountain.runtime import bits
from p2pfountain.runtime.recent import Recent


class Twins:
    """Making one visits every segment, so it is for a job. `copyable` is the set with a verified twin."""

    def __init__(
        self, segments: Iterable[tuple[int, Segment]] = (), count: int = 0, present: Iterable[int] = ()
    ) -> None:
        self._families: dict[int, list[int]] = {}  # by each member
        self._sets = Recent[int, int](64)  # by first member
        self._originals: dict[int, int] = {}  # by first member: one that is verified
        firsts = KeyTable(count, count)
        for index, segment in segments:
            # A twin by these 63 bits alone fails the check of its copy, and is then fetched.
            key = int.from_bytes(segment.digest[:8], "little") | 1
            if (first := firsts.get(key)) is None:
                firsts.add(key, index)
            else:
                self._families[index] = self._families.setdefault(first, [first])
                self._families[index].append(index)
        for index in present:
            if family := self._families.get(index):
                self._originals[family[0]] = index
        self.copyable = bits.of(index for first in self._originals for index in self._families[first])

    def of(self, segments: Iterable[int]) -> int:
        """The set of these segments' twins, with those that have any."""
        return bits.union(self._set(self._families[index]) for index in segments if index in self._families)

    def _set(self, family: list[int]) -> int:
        if family[0] not in self._sets:
            self._sets.put(family[0], bits.of(family))
        return self._sets[family[0]]

    def on_verified(self, index: int) -> None:
        if (family := self._families.get(index)) and family[0] not in self._originals:
            self._originals[family[0]] = index
            self.copyable |= self._set(family)

    def original_of(self, index: int) -> int:
        return self._originals[self._families[index][0]]

    def give_up(self, index: int) -> None:
        """It could not be copied, and is to be fetched like any other."""
        self.copyable &= ~(1 << index)
        del self._families[index]
