"""All the staging of one fetch: a folder on each file system of the target, since no rename crosses them."""

import os
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files.mounts import Mounts, real
from p2pfountain.files.moving import move_over
from p2pfountain.files.system import below
from p2pfountain.files.target.staging.folder import Staging
from p2pfountain.files.target.staging.volume import Volume
from p2pfountain.files.tree import STAGING_NAME
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.text import printable


class StagingArea:
    """The volumes of the target `root`. `folders` are where to stage, then where work may be left."""

    def __init__(self, root: bytes, folders: list[bytes], share_id: bytes) -> None:
        self._root, self._id, self.mounts = root, share_id, Mounts()
        self.main, *self._former = (Staging(root, folder, share_id) for folder in folders)
        self._mount = self.mounts.of(os.path.dirname(folders[0]))
        self._volumes = [Volume(root, b"", self.main, self._mount)]

    def __iter__(self) -> Iterator[Volume]:
        """Yield the volumes that can be written, the inner ones first."""
        return (volume for volume in self._volumes if volume.is_open)

    def check_still_mounted(self) -> None:
        """Refuse to write in the folder that an unmounted disk has left, as while a source was awaited."""
        if Mounts().of(self._mount.point) != self._mount:
            raise StorageError(
                f"cannot write to {printable(self._root)}: the disk at {printable(self._mount.point)} "
                "has been unmounted. Mount it and run the same command."
            )

    def scratch(self) -> bytes:
        """Return where the journal is, before any work is taken over."""
        stagings = (self.main, *self._former)
        return next((one.scratch for one in stagings if os.path.isdir(one.scratch)), self.main.scratch)

    def volume_of(self, path: bytes) -> Volume:
        for volume in self._volumes[:-1]:
            if path == volume.prefix or path.startswith(volume.prefix + b"/"):
                return volume
        return self._volumes[-1]

    def path_of(self, path: bytes) -> bytes:
        """Return where an entry is staged."""
        return below(self.volume_of(path).staging.data, path)

    def divide(self, entries: Entries, boundaries: Iterable[bytes]) -> None:
        """Give each entry to a volume. `boundaries` are the folders among them that are mount points."""
        self._volumes[-1].entries = entries
        for prefix in sorted(boundaries):
            top = below(self._root, prefix)
            volume = Volume(
                self._root, prefix, Staging(top, below(top, STAGING_NAME), self._id), self.mounts.of(top)
            )
            volume.entries = Entries(entry for entry in entries if prefix.startswith(entry.path + b"/"))
            self._volumes.insert(0, volume)
        if len(self._volumes) > 1:
            self._volumes[-1].entries = Entries()
            for entry in entries:
                self.volume_of(entry.path).entries.append(*entry)

    def acquire_inner(self, may_write: Callable[[bytes], bool]) -> None:
        """Open the mounts inside the target. One that cannot be written may yet need no change."""
        for volume in self._volumes[:-1]:
            if may_write(below(self._root, volume.prefix)):
                volume.staging.acquire()

    def acquire_leftover(self) -> None:
        """Lock the folder if there is one: a fetch that was killed after its rename leaves it."""
        if os.path.lexists(self.main.folder):
            with suppress(OSError):
                self.main.acquire()

    def resume(
        self, is_folder: bool, unwanted: Container[bytes], check_aborted: Callable[[], None]
    ) -> PathSet:
        """Return the wanted files that earlier runs left, wherever that was. The `unwanted` are set aside."""
        for volume in self:
            volume.staging.clear_other_shares()
        for former in self._former:
            self.main.take_over(former)
        saved = PathSet()
        for volume in self:
            volume.staging.take_back()
        for volume in self:
            # Work for a mount inside the target, from a run that staged everything in one place.
            there = below(self.main.data, volume.prefix)
            if (
                volume.prefix
                and os.path.isdir(there)
                and real(there) == below(real(self.main.data), volume.prefix)
            ):
                os.makedirs(here := below(volume.staging.data, volume.prefix), exist_ok=True)
                move_over(there, here)
            volume.staging.set_aside(unwanted, check_aborted)
            files, volume.used, volume.present = volume.staging.scan(volume.entries, is_folder, check_aborted)
            saved |= files
        return saved

    def make_folders(
        self, check_aborted: Callable[[], None], on_made: Callable[[bytes, bytes], None]
    ) -> None:
        """Stage every folder. `on_made` takes its entry's path and its staged path, before it is filled."""
        for volume in self:
            for entry in (Entry(b"", Kind.FOLDER), *(e for e in volume.entries if e.kind is Kind.FOLDER)):
                check_aborted()
                with suppress(FileExistsError):
                    os.mkdir(staged := below(volume.staging.data, entry.path))
                    on_made(entry.path, staged)

    def release(self, *, keep: bool) -> None:
        """Unlock, and remove the work unless it is to be kept. What was set aside is always kept."""
        for volume in self._volumes:
            volume.staging.release(keep=keep or volume.staging.has_set_aside())
