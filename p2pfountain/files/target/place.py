"""The path that a share goes to. What is there keeps its kind: folder, file, symlink or mount."""

import os
from contextlib import suppress
from pathlib import Path

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.mounts import Mounts
from p2pfountain.files.system import below, kind_at
from p2pfountain.files.target.staging import folder as staging
from p2pfountain.files.tree import STAGING_NAME, is_vacant
from p2pfountain.formats.entries import Kind
from p2pfountain.formats.text import printable

_BY_EFFECTIVE_IDS = os.access in os.supports_effective_ids


class Place:
    """A target's path. `path` is as it was given, and `root` is absolute and no symlink.

    A symlink is followed only if the user `named` it: a link's own name is the sender's choice.
    Methods raise `StorageError` for a place that cannot be used, and may raise `OSError`.
    """

    def __init__(self, path: str | os.PathLike[str], *, named: bool = True) -> None:
        self.path, self.root = Path(path), os.fsencode(path)
        self.names_folder = self.root.endswith((b"/", b"/.", os.sep.encode()))
        if 0 in self.root:
            raise self._refusal("that is not a name in a folder. Choose another path")
        self.root = self._given = os.fsencode(system.absolute(path))
        if kind_at(self.root) is Kind.SYMLINK:
            if not named:
                raise self._refusal("it is a symlink. To write where it leads, name it with -o")
            with suppress(FileNotFoundError):
                # The system refuses here a loop, and a symlink that a stranger has put in a place like /tmp.
                self._check_plain(os.stat(self.root))
            self.root = os.path.realpath(self.root)
        if self.root == b"/":
            raise self._refusal("that is not a name in a folder. Choose another path")

    @property
    def parent(self) -> bytes:
        return os.path.dirname(self.root)

    def is_taken(self) -> bool:
        """Whether something is there that a share would have to replace. An empty folder is not."""
        if not (status := system.status_at(self.root)):
            return False
        self._check_plain(status)
        return system.kind_of(status) is not Kind.FOLDER or not is_vacant(self.root)

    def check_writable(self) -> None:
        """Refuse a place that has nowhere to keep a fetch's work."""
        if not os.path.isdir(self.parent):
            raise self._refusal(f"there is no folder {printable(self.parent)}. Make it first")
        holder = self.root if self.must_stage_inside() else self.parent
        if not is_writable(holder):
            raise self._refusal(f"writing to {printable(holder)} is not permitted. Choose another folder")

    def check_kind(self, is_folder: bool) -> None:
        kind = kind_at(self.root)
        if kind is Kind.FOLDER and not is_folder:
            raise self._refusal(
                "it already exists as a folder, and the share is one file. Choose another path, or put the "
                "file in that folder with -d"
            )
        if kind not in (None, Kind.FOLDER) and (is_folder or self.names_folder):
            wanted = "the share is a folder" if is_folder else "a name that ends in / is a folder's"
            raise self._refusal(f"it already exists as a file, and {wanted}. Choose another path")

    def staging_folders(self) -> list[bytes]:
        """Return the folder in which to stage, and then the others in which work may have been left."""
        beside, inside = staging.beside(self.root), below(self.root, STAGING_NAME)
        is_inside = self.must_stage_inside() or (
            kind_at(self.root) is Kind.FOLDER and os.path.lexists(inside)
        )
        return list(dict.fromkeys([inside if is_inside else beside, beside, staging.beside(self._given)]))

    def must_stage_inside(self) -> bool:
        is_folder = kind_at(self.root) is Kind.FOLDER
        return is_folder and (not is_writable(self.parent) or Mounts().is_boundary(self.root))

    def _check_plain(self, status: os.stat_result) -> None:
        if system.kind_of(status) is None:
            raise self._refusal("it is a device, pipe or socket. Choose another path")

    def _refusal(self, words: str) -> StorageError:
        return StorageError(f"cannot write to {printable(self.root)}: {words}.")


def is_writable(folder: bytes) -> bool:
    return os.access(folder, os.W_OK | os.X_OK, effective_ids=_BY_EFFECTIVE_IDS)
