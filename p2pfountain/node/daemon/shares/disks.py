"""Whether a share's path is still on the disks that it was on."""

from collections.abc import Iterable, Sequence

from p2pfountain.errors import StorageError
from p2pfountain.files.mounts import Disk, Mounts
from p2pfountain.files.system import below
from p2pfountain.formats.text import printable


class DiskGoneError(StorageError):
    """The place of a share only looks like its own: the disk that held it is not there."""


class Disks:
    """The disks under the path `root`, as they are at each call. `state` is the node's state folder."""

    def __init__(self, root: bytes, state: bytes) -> None:
        self._root, self._state = root, state

    def holding(self, entries: Iterable[bytes]) -> tuple[Disk, ...]:
        """Return the disk that holds the path, and those that are mounted at these entries."""
        mounts = Mounts()
        inner = set(mounts.listed_below(self._root))
        named = [path for path in entries if path in inner] if inner else []
        return tuple(mounts.of(below(self._root, path)).disk() for path in [b"", *named])

    def in_place_of(self, recorded: Sequence[Disk]) -> tuple[Disk, ...]:
        """As `holding`, where the entries are not known yet: the recorded mounts stand in for them."""
        mounts = Mounts()
        return tuple(mounts.of(path).disk() for path in [self._root, *(disk.point for disk in recorded[1:])])

    def check(self, recorded: Sequence[Disk], now: Sequence[Disk]) -> None:
        """Raise `DiskGoneError` if a disk has gone, or another has come."""
        fixed = self._fixed_points()
        before, after = (
            {disk.point if disk.point in fixed else disk for disk in disks} for disks in (recorded, now)
        )
        if before == after:
            return
        if gone := [disk for disk in recorded if disk not in now and disk.point not in fixed]:
            cause = f"the disk that it was on is not mounted at {printable(gone[0].point)}"
        else:
            new = next((disk for disk in now if disk not in recorded), recorded[0])
            cause = f"another disk is at {printable(new.point)}"
        raise DiskGoneError(f"{cause}. Mount the disks as they were, or remove the share and add it again.")

    def is_unmistakable(self) -> bool:
        """Whether no other disk could pass for the one that holds the path."""
        mount = Mounts().of(self._root)
        return mount.has_lasting_id or mount.point in self._fixed_points()

    def _fixed_points(self) -> tuple[bytes, ...]:
        """The mounts that cannot have gone away, whatever has become of their ids."""
        return b"/", Mounts().of(self._state).point
