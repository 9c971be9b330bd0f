"""The payloads that one share has told its peers of, by the numbers that stand for them on the wire.

Such a number takes the place of a segment's in requests and in the names of blocks. So a payload is coded,
forwarded and audited by the code that does that for segments.
"""

from collections.abc import Callable
from dataclasses import dataclass

from p2pfountain.errors import StorageError
from p2pfountain.formats.manifest import digest
from p2pfountain.formats.payloads.payload import Description, Selection
from p2pfountain.kernels.packets import SEGMENT_BITS

FIRST_PAYLOAD = 1 << SEGMENT_BITS - 1  # above every segment's number
_MOST_LISTED = 1024


@dataclass(slots=True, eq=False)
class Listed:
    """One payload. Without `make`, it is one that a fetch holds some blocks of, and has not verified."""

    number: int
    segment: int
    description: Description
    make: Callable[[], bytes] | None = None  # for a job, once `data` has been let go
    data: bytes | None = None


class Catalogue:
    """`on_removed` is told of each payload whose number no longer stands for anything."""

    def __init__(self, on_removed: Callable[[Listed], None]) -> None:
        self._on_removed = on_removed
        self._by_number: dict[int, Listed] = {}  # the least recently listed first
        self._by_segment: dict[int, list[Listed]] = {}
        self._count = 0

    def get(self, number: int) -> Listed | None:
        return self._by_number.get(number)

    def read(self, number: int, out: memoryview) -> None:
        """For a job: copy a verified payload to the start of `out`."""
        if (listed := self.get(number)) and listed.make:
            data = listed.data or listed.make()
            if digest(data) == listed.description.digest:
                out[: len(data)] = data
                return
        raise StorageError("cannot make a payload again. The peer will ask for another.")

    def segment_of(self, number: int) -> int:
        """The segment that a payload is of. Any other number is given back."""
        return listed.segment if (listed := self.get(number)) else number

    def verified(self, segment: int, selection: Selection) -> list[Listed]:
        listed = self._by_segment.get(segment, ())
        return [one for one in listed if one.make and one.description.selection == selection]

    def add(self, segment: int, description: Description) -> Listed:
        """The entry of a payload, which is made if there is none."""
        siblings = self._by_segment.setdefault(segment, [])
        listed = next((one for one in siblings if one.description == description), None)
        if listed is None:
            self._count += 1
            listed = Listed(FIRST_PAYLOAD + self._count % FIRST_PAYLOAD, segment, description)
            siblings.append(listed)
        self._by_number.pop(listed.number, None)
        self._by_number[listed.number] = listed
        if len(self._by_number) > _MOST_LISTED:
            self.remove(next(iter(self._by_number)))
        return listed

    def remove(self, number: int) -> None:
        if listed := self._by_number.pop(number, None):
            siblings = self._by_segment[listed.segment]
            siblings.remove(listed)
            if not siblings:
                del self._by_segment[listed.segment]
            self._on_removed(listed)

    def clear(self) -> None:
        for number in list(self._by_number):
            self.remove(number)

    def remove_unverified(self, segment: int) -> None:
        for listed in [one for one in self._by_segment.get(segment, ()) if not one.make]:
            self.remove(listed.number)
