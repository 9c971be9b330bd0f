"""A set of paths that may grow to millions without holding the GIL for long.

A built-in set is copied, combined and freed in one call, and the garbage collector visits its members in
hash order, which misses the cache each time. A dict keeps them in the order in which they were made, and
the operators that `MutableSet` supplies loop in Python, so other threads run meanwhile.
"""

from collections.abc import Iterable, Iterator, MutableSet


class PathSet(MutableSet[bytes]):
    def __init__(self, paths: Iterable[bytes] = ()) -> None:
        self._paths = {path: None for path in paths}  # noqa: C420 (`dict.fromkeys` is one long call)

    def __contains__(self, path: object) -> bool:
        return path in self._paths

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def add(self, path: bytes) -> None:
        self._paths[path] = None

    def add_with_folders(self, path: bytes) -> None:
        """Add `path` and the folders above it. It stops at one that is there, so add no other way."""
        self.add(path)
        while (path := path.rpartition(b"/")[0]) and path not in self:
            self.add(path)

    def discard(self, path: bytes) -> None:
        self._paths.pop(path, None)
