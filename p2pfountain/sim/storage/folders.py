"""A folder of files in memory: one to scatter, and one to gather into."""

from collections.abc import Iterable, Mapping

from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.layout import Layout
from p2pfountain.formats.manifest import Manifest, Segment


class MemoryOrigin:
    """Files to scatter, by name."""

    name, is_folder, top = "share", True, None

    def __init__(self, files: Mapping[str, bytes]) -> None:
        """Each key of `files` is a bare file name, with no folder in it."""
        self._files = {name.encode(): data for name, data in files.items()}
        self.entries = [Entry(name, Kind.FILE, len(data)) for name, data in sorted(self._files.items())]

    def cut(self, entries: list[Entry], lengths: list[int]) -> None:
        self._layout = Layout(entries, lengths)

    def fill(self, index: int, out: memoryview) -> memoryview:
        for entry, offset, part in self._layout.extents(index):
            out[part] = memoryview(self._files[entry.path])[offset : offset + part.stop - part.start]
        return out

    def check_manifest(self, manifest: Manifest) -> None:
        """Nothing to check: what fits in memory is within the limits."""

    def check_settled(self, longest: int, segments: Iterable[Segment]) -> None:
        """Nothing to check: bytes do not change."""


class MemoryDestination:
    """Receives a fetch. `files` stays empty until the fetch has finished."""

    def __init__(self) -> None:
        self.wanted: dict[int, int] = {}
        self.files: dict[str, bytes] = {}
        self._staged: dict[bytes, bytearray] = {}

    def prepare(self, manifest: Manifest, entries: list[Entry] | None = None) -> set[int]:
        self._layout = Layout(manifest.entries, manifest.segments.lengths)
        self._staged = {
            entry.path: bytearray(entry.size) for entry in (manifest.entries if entries is None else entries)
        }
        self.wanted = self._layout.bytes_by_segment(self._staged)
        return set()

    def write(self, index: int, data: memoryview) -> None:
        for entry, offset, part in self._layout.extents(index):
            if entry.path in self._staged:
                self._staged[entry.path][offset : offset + part.stop - part.start] = data[part]

    def finish(self) -> None:
        self.files = {path.decode(): bytes(data) for path, data in self._staged.items()}

    def close(self) -> None:
        self._staged = {}
