"""The part of a target that lies on one file system, and its staging there."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property

from p2pfountain.errors import StorageError
from p2pfountain.files import system, system_linux
from p2pfountain.files.mounts import Mount
from p2pfountain.files.system import below
from p2pfountain.files.target.staging import probe, space
from p2pfountain.files.target.staging.folder import Staging
from p2pfountain.files.target.staging.names import NameRules
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.text import printable

# Syncing a whole file system also waits for what other programs wrote, so a few files are synced singly.
_MAX_SINGLE_SYNCS = 32


class Volume:
    """The entries at and below `prefix`, less those of mounts further in. `root` is the target's.

    Its staged tree has the entries' whole paths, so it starts with the folders above `prefix`.
    """

    def __init__(self, root: bytes, prefix: bytes, staging: Staging, mount: Mount) -> None:
        self._root, self.prefix, self.staging, self._mount = root, prefix, staging, mount
        self.entries = Entries()
        self.used = self.present = 0  # the bytes, and the number of entries, that an earlier run left

    @property
    def is_open(self) -> bool:
        return self.staging.lock is not None

    @cached_property
    def keeps_modes(self) -> bool:
        """False where the modes come from the mount, as on exFAT and SMB."""
        if system.IS_WINDOWS:
            return False
        if self.is_open:
            return probe.keeps_modes(self.staging.trials())
        # Only a comparison gets here, which should write nothing if the type can tell.
        if not self._mount.type and not os.path.lexists(self.staging.folder):
            try:
                with suppress(OSError, StorageError):
                    self.staging.acquire()
                    return probe.keeps_modes(self.staging.trials())
            finally:
                self.staging.release(keep=False)
        return not self._mount.may_fix_modes

    def check_entries(self) -> None:
        """Refuse a name, a path or a symlink that this file system cannot hold."""
        folder = self.staging.trials()
        NameRules.probe(folder).check(self.entries, self.staging.data, self._root)
        symlink = next((entry for entry in self.entries if entry.kind is Kind.SYMLINK), None)
        if symlink and not probe.has_symlinks(folder):
            raise StorageError(
                f"cannot write {printable(below(self._root, symlink.path))}: it is a symlink, and none can "
                "be made on this file system. Choose another, or fetch with --skip-symlinks."
            )

    def check_room(
        self, is_needed: Callable[[Entry], bool], holes: Mapping[bytes, int], space_check: bool
    ) -> None:
        """Refuse a file that is too large, and entries for which there is no space. `holes` take none."""
        size, count, largest = -self.used, -self.present, Entry(b"", Kind.FILE)
        for entry in filter(is_needed, self.entries):
            size, count = size + entry.size - holes.get(entry.path, 0), count + 1
            largest = entry if entry.size > largest.size else largest
        if why := probe.size_obstacle(self.staging.trials(), largest.size):
            raise StorageError(
                f"cannot write {printable(below(self._root, largest.path))}: file too large {why}."
            )
        if space_check:
            space.check_space(self.staging.folder, below(self._root, self.prefix), size, count)

    def sync(self, root: bytes, entries: Iterable[Entry]) -> None:
        """Make its top and these entries durable, in the staged tree or the target, as `root` says."""
        assert self.staging.lock is not None
        start = len(self.prefix)
        paths = [
            entry.path for entry in entries if entry.kind is not Kind.SYMLINK and len(entry.path) > start
        ]
        is_many = len(paths) > _MAX_SINGLE_SYNCS and self._mount.syncs_whole
        if not (is_many and system_linux.sync_file_system(self.staging.lock)):
            system.sync(below(root, path) for path in [*paths, self.prefix])
