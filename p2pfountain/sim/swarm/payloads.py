"""The bytes of a simulated share: all of them, or a sliver of each block.

A thin run keeps eight bytes of each block. Packets have their full size and the decoder solves the same
equations, so the run takes the same course in a 148th of the memory, and false blocks still show.
"""

from random import Random

from p2pfountain.codes import OnlineCode
from p2pfountain.files.source.source import Source
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest, Segment, digest, segment_lengths
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.sim.network.memory import MemoryJournal
from p2pfountain.sim.swarm.scenario import Scenario
from p2pfountain.swarm.coder import Coder

_SLIVER = 8


def _thin_size(length: int) -> int:
    return -(-length // BLOCK_SIZE) * _SLIVER


class Original:
    """What the seeders serve."""

    def __init__(self, scenario: Scenario, payloads: bool) -> None:
        source = Source.scan(scenario.file) if scenario.file else None
        if source:
            lengths = [segment.length for segment in source.manifest.segments]
        else:
            lengths = list(segment_lengths([scenario.size]))
        random = Random(scenario.random_seed)
        self.segments = [random.randbytes(length if payloads else _thin_size(length)) for length in lengths]
        if source and payloads:
            for index, length in enumerate(lengths):
                source.read(index, out := memoryview(bytearray(length)))
                self.segments[index] = bytes(out)
        listed = list(map(Segment, lengths, map(digest, self.segments)))
        self.manifest = Manifest.of_file(listed)
        if source:
            self.manifest = Manifest(source.manifest.entries, listed, source.manifest.is_folder)
        self.encoded = self.manifest.encode()
        self.head = Head.of(self.encoded)
        self.coder = Coder(has_payloads=False) if payloads else _ThinCoder(set(listed))

    def read(self, index: int, out: memoryview) -> None:
        out[: len(self.segments[index])] = self.segments[index]


class _ThinCoder(Coder):
    def __init__(self, thin: set[Segment]) -> None:
        super().__init__(has_payloads=False)
        self._thin = thin  # the manifest's own pieces must arrive whole

    def code(self, segment: Segment) -> OnlineCode:
        if segment in self._thin:
            return OnlineCode(_thin_size(segment.length), _SLIVER)
        return super().code(segment)

    def rows(self, code: OnlineCode, blocks: memoryview) -> memoryview:
        if code.block_size == BLOCK_SIZE:
            return blocks
        return memoryview(blocks.cast("Q")[:: BLOCK_SIZE // _SLIVER].tobytes())


class Copy:
    """A fetcher's disk. It compares each write with the original, and shares the memory if they are equal."""

    def __init__(self, original: Original) -> None:
        self._original = original
        self._segments: dict[int, bytes] = {}
        self.journal = MemoryJournal()

    @property
    def identical(self) -> bool:
        return all(self._segments.get(i) is data for i, data in enumerate(self._original.segments))

    def prepare(self, manifest: Manifest) -> set[int]:
        return set(self._segments)

    def write(self, index: int, data: memoryview) -> None:
        right, written = self._original.segments[index], bytes(data)
        self._segments[index] = right if written == right else written

    def read(self, index: int, out: memoryview) -> None:
        out[: len(self._segments[index])] = self._segments[index]

    def finish(self) -> None:
        self.journal = MemoryJournal()
