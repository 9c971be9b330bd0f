"""A map from 64-bit keys to 64-bit numbers in 16 bytes a slot, where a dict would take over 100 an entry."""

from array import array

_LONGEST_PROBE = 32  # slots; keys that a peer chose could otherwise make each look-up walk the whole table
_FULLEST = 0.7


class KeyTable:
    """Keeps the first value of each key, as far as there is room for about `most` of them.

    A key must not be 0, and its high bits must be a hash. One thread may add while others look up.
    """

    def __init__(self, expected: int, most: int) -> None:
        self._most, self._count = most, 0
        self._slots = _empty(max(int(min(expected, most) / _FULLEST), 64))

    def __len__(self) -> int:
        return self._count

    def get(self, key: int) -> int | None:
        keys, values = self._slots
        slot = start = (key >> 24) % (len(keys) - _LONGEST_PROBE)
        while (found := keys[slot]) and slot < start + _LONGEST_PROBE:
            if found == key:
                return values[slot]
            slot += 1
        return None

    def add(self, key: int, value: int) -> None:
        if self._count >= self._most:
            return
        keys, values = self._slots
        if self._count > _FULLEST * len(keys):
            larger = KeyTable(4 * self._count, self._most)
            for old, its_value in zip(keys, values, strict=True):
                if old:
                    larger.add(old, its_value)
            keys, values = self._slots = larger._slots
        slot = start = (key >> 24) % (len(keys) - _LONGEST_PROBE)
        while found := keys[slot]:
            slot += 1
            if found == key or slot == start + _LONGEST_PROBE:
                return
        values[slot] = value  # first, for a reader that finds the key
        keys[slot] = key
        self._count += 1


def _empty(slots: int) -> tuple["array[int]", "array[int]"]:
    return array("Q", [0]) * (slots + _LONGEST_PROBE), array("Q", [0]) * (slots + _LONGEST_PROBE)
