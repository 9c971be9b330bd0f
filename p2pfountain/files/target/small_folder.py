"""Writing a few files from memory as one folder, staged and synced as a fetch is."""

from collections.abc import Mapping
from pathlib import Path

from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.manifest import SEGMENT_SIZE, Manifest, digest, segments_of


def check_folder(path: Path, overwrite: bool) -> None:
    """Refuse a path at which no folder could be written, before the files are fetched."""
    Target(path, b"", TargetOptions(overwrite)).check_kind(is_folder=True)


def write_folder(path: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    """Write `files` as the folder `path`. Each name must be a single path component."""
    named = sorted((name.encode(), data) for name, data in files.items())
    data = memoryview(b"".join(data for _, data in named))
    manifest = Manifest([Entry(name, Kind.FILE, len(own)) for name, own in named], segments_of(data), True)
    target = Target(path, digest(manifest.encode()), TargetOptions(overwrite))
    try:
        found = target.prepare(manifest)
        for index in sorted(target.wanted.keys() - found):
            target.write(index, data[index * SEGMENT_SIZE : (index + 1) * SEGMENT_SIZE])
        target.finish()
    finally:
        target.close()
