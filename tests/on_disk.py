"""Real files in a swarm in virtual time, with segments small enough for tests to have many."""

import itertools
from functools import cache
from random import Random

from virtual import Swarm

from p2pfountain.files.source.source import Source
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest, Segment, digest

SEGMENT = 400_000


@cache
def text(size, seed=0):
    """Bytes that zstd makes about half as many, and of which no long run occurs twice."""
    return Random(seed).randbytes(size // 2 + 1).hex().encode()[:size]


@cache
def noise(size, seed=0):
    return Random(seed).randbytes(size)


def make(path, content):
    """Write a file, or a folder of them from a dict."""
    for name, data in content.items() if isinstance(content, dict) else [("", content)]:
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(data)
    return path


def contents(path):
    if path.is_file():
        return path.read_bytes()
    return {
        file.relative_to(path).as_posix(): file.read_bytes() for file in path.rglob("*") if file.is_file()
    }


class DiskSwarm(Swarm):
    def __init__(self, folder, content, seed=1, segment=SEGMENT):
        super().__init__(0, seed)
        self.folder, self.content, self._names = folder, content, itertools.count()
        source = self.source = Source.listed(make(folder / "source", content), lambda done, total: None)
        size = sum(source.entries.sizes)
        lengths = [min(segment, left) for left in range(size, 0, -segment)]
        source.cut(source.entries, lengths)
        digests = [digest(source.fill(i, memoryview(bytearray(length)))) for i, length in enumerate(lengths)]
        source.manifest = Manifest(source.entries, map(Segment, lengths, digests), source.is_folder)
        source.encoded = source.manifest.encode()
        source.head = Head.of(source.encoded)

    def fetcher(self, shape, sources=None, old=None, path=None, **options):
        path = path or self.folder / f"copy{next(self._names)}"
        if old is not None:
            make(path, old)
        options = TargetOptions(**{"overwrite": True, "delete": True, **options})
        return super().fetcher(shape, sources, Target(path, self.source.head.id, options))

    def kill(self, machine):
        machine.kill()
        machine.target.close()

    def finish(self, seconds=120):
        self.run(seconds)
        living = [fetcher for fetcher in self.fetchers if fetcher.alive]
        for fetcher in living:
            assert fetcher.fetch.complete, (fetcher.address, fetcher.fetch.error, fetcher.fetch.useful_bytes)
            assert contents(fetcher.target.path) == self.content
        return max(fetcher.seconds for fetcher in living)
