"""Where file systems are mounted, and what each type can be trusted with.

Only Linux lists its mounts. Elsewhere a mount point is known by its device number, and has no type.
"""

import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

# FUSE passes `syncfs` on only to virtiofs, and most network file systems ignore it too.
_SYNCED_WHOLE = frozenset(
    ("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "zfs", "tmpfs", "overlay", "nfs", "nfs4")
)
_MODES_OF_THE_MOUNT = re.compile(r"vfat|msdos|exfat|ntfs3?|cifs|smb3|vboxsf|9p|iso9660|udf|fuse.*")
# Their `f_fsid` comes from the UUID. That of the others may change with each boot or mount.
_LASTING_IDS = frozenset(("ext2", "ext3", "ext4", "btrfs"))
# Those of removable drives, which keep their size and have no such id.
_FIXED_SIZES = frozenset(("vfat", "exfat", "ntfs3", "fuseblk"))


class Disk(NamedTuple):
    """What tells later whether a file system is still mounted where it was. `number` is 0 if unknown."""

    point: bytes
    type: str
    number: int


class Mount(NamedTuple):
    """A mounted file system. `point` is a real path."""

    point: bytes
    type: str

    @property
    def syncs_whole(self) -> bool:
        """Whether `syncfs` makes every file durable."""
        return self.type in _SYNCED_WHOLE

    @property
    def may_fix_modes(self) -> bool:
        """Whether the modes of its files may come from the mount's options."""
        return bool(_MODES_OF_THE_MOUNT.fullmatch(self.type))

    @property
    def has_lasting_id(self) -> bool:
        return self.type in _LASTING_IDS

    def disk(self) -> Disk:
        with suppress(OSError):
            if sys.platform != "win32" and (self.has_lasting_id or self.type in _FIXED_SIZES):
                status = os.statvfs(self.point)
                return Disk(*self, status.f_fsid if self.has_lasting_id else status.f_blocks)
        return Disk(*self, 0)


class Mounts:
    """The mounts at the time of its making. No method fails."""

    def __init__(self) -> None:
        self._types: Mapping[bytes, str] = {}
        if sys.platform == "linux" and not os.environ.get("P2PFOUNTAIN_PORTABLE"):
            with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
                self._types = _parse_table(table.read())

    def of(self, path: bytes) -> Mount:
        """Return the mount that holds `path`, or that would if it existed."""
        point = real(path)
        while point not in self._types and point != os.path.dirname(point):
            if not self._types and os.path.ismount(point):
                break
            point = os.path.dirname(point)
        return Mount(point, self._types.get(point, ""))

    def listed_below(self, root: bytes) -> list[bytes]:
        """Return the relative paths of the listed mount points inside `root`, files among them."""
        prefix = real(root).rstrip(b"/") + b"/"
        return sorted(
            point[len(prefix) :] for point in self._types if point.startswith(prefix) and point != prefix
        )

    def is_boundary(self, path: bytes) -> bool:
        """Whether nothing can be renamed between `path` and its parent, as also for a Btrfs subvolume."""
        return real(path) in self._types or (os.path.isdir(path) and os.path.ismount(path))


def real(path: bytes) -> bytes:
    """Return `path` with its symlinks resolved, as far as they can be."""
    try:
        return os.path.realpath(path)
    except OSError:
        return path


@lru_cache(maxsize=1)
def _parse_table(table: bytes) -> Mapping[bytes, str]:
    """Of mounts at one point, the last hides the others. A host of containers has thousands of lines."""
    return dict(map(_parse, filter(None, table.split(b"\n"))))


def _parse(line: bytes) -> tuple[bytes, str]:
    own, _, of_type = line.partition(b" - ")
    point = re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), own.split(b" ")[4])
    return point, of_type.partition(b" ")[0].decode("ascii", "replace")
