"""The copy that a fetch builds in staging. Failures here are still `OSError`s."""

import os
import threading
from collections import Counter
from collections.abc import Callable

from p2pfountain.files import system, system_linux
from p2pfountain.files.moving import remove
from p2pfountain.files.system import below
from p2pfountain.files.target.staging import zeros
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.path_set import PathSet

# A shorter extent is not worth a system call of its own, to start write-back.
_LONG_EXTENT = 1 << 20


class StagedCopy:
    """Creates and writes the files, each at `path_of` its entry. `write` is safe from several threads."""

    def __init__(self, path_of: Callable[[bytes], bytes]) -> None:
        self.path_of = path_of
        self.saved = PathSet()  # the files that an earlier run left
        # Files of several segments that exist. One that vanishes must not be made again, with a gap.
        self._begun = PathSet()
        self._begun_lock = threading.Lock()

    def write(self, entry: Entry, offset: int, data: memoryview) -> None:
        path = self.path_of(entry.path)
        mode = 0o777 if entry.kind is Kind.EXECUTABLE else 0o666
        if len(data) == entry.size:
            descriptor = os.open(path, system.WRITE | os.O_CREAT, mode)
        else:
            with self._begun_lock:
                exists = entry.path in self._begun or entry.path in self.saved
                descriptor = os.open(path, system.WRITE | (0 if exists else os.O_CREAT), mode)
                self._begun.add(entry.path)
        try:
            if entry.size < zeros.HOLE_SIZE:
                system.write_at(descriptor, offset, data)
            else:
                self._write_sparse(descriptor, entry, offset, data)
            if len(data) >= _LONG_EXTENT:
                system_linux.start_write_back(descriptor, offset, len(data))
        finally:
            os.close(descriptor)

    def _write_sparse(self, descriptor: int, entry: Entry, offset: int, data: memoryview) -> None:
        for start, end, is_hole in zeros.runs(data, offset):
            if not is_hole or (
                entry.path in self.saved and self._has_data(entry, offset + start, end - start)
            ):
                system.write_at(descriptor, offset + start, data[start:end])
            elif end == len(data) and os.fstat(descriptor).st_size < offset + end:
                # To its final size, since another thread may be writing further on.
                os.ftruncate(descriptor, entry.size)

    def _has_data(self, entry: Entry, offset: int, length: int) -> bool:
        """Whether an earlier run left anything but zeros in a range."""
        path = self.path_of(entry.path)
        if system.is_hole(path, offset, length):
            return False
        found = memoryview(bytearray(length))
        system.read_into(path, offset, found)
        return not zeros.is_zero(found)

    def make_empty_files_and_symlinks(self, entries: Entries, check_aborted: Callable[[], None]) -> None:
        """Create the entries that have no data. Symlinks come last, so nothing is written through one."""
        symlinks = Entries()
        for entry in entries:
            if entry.kind is Kind.SYMLINK:
                symlinks.append(*entry)
            elif not entry.size and entry.kind is not Kind.FOLDER:
                check_aborted()
                self.write(entry, 0, memoryview(b""))
        for entry in symlinks:
            check_aborted()
            path = self.path_of(entry.path)
            if os.path.islink(path):  # From a `finish` that failed later on.
                remove(path)
            os.symlink(entry.target, path)

    @staticmethod
    def incomplete_folder(root: bytes, entries: Entries) -> bytes | None:
        """Return a folder below `root` that has fewer children than `entries` gives it, or None.

        Another program may have removed files, or the file system may have merged two names.
        """
        counts = Counter(path.rpartition(b"/")[0] for path in entries.paths if path)
        short = (path for path, count in counts.items() if len(os.listdir(below(root, path))) < count)
        return next(short, None)
