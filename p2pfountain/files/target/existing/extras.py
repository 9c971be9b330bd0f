"""What `--delete` removes from an older copy: all that the share does not name, within what is selected."""

import errno
import os
from collections.abc import Callable, Container

from p2pfountain.files import system
from p2pfountain.files.mounts import Mounts, real
from p2pfountain.files.system import below
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.tree import NOT_CONTENT, STAGING_NAME, Tree
from p2pfountain.formats.entries import Kind
from p2pfountain.formats.path_set import PathSet


class Extras:
    """The extra entries below `root` at the time of its making. No symlink is followed.

    A mount point that the share does not name is left with all that it holds, as are the protected paths,
    what is not removable, and whatever is where the share has a file or symlink that is `passed_over`.
    """

    def __init__(
        self,
        root: bytes,
        named: Container[bytes],
        passed_over: Container[bytes],
        options: TargetOptions,
        check_aborted: Callable[[], None],
    ) -> None:
        self._root, self._named, self._check_aborted = root, named, check_aborted
        self._passed_over, self._selection, self._removable = (
            passed_over,
            options.selection(),
            options.removable,
        )
        prefix = real(root) + b"/"
        self._left = PathSet(Mounts().listed_below(root))
        self._left |= PathSet(
            path.removeprefix(prefix) for path in map(real, options.protected) if path.startswith(prefix)
        )
        self._devices = {b"": os.stat(root).st_dev}
        self._found: dict[bytes, bool] = {}  # whether each is a folder
        self.retained = PathSet()  # what stays, and the folders that stay for its sake
        with Tree(root) as tree:
            for path, status in tree.walk(self._devices.__contains__, self._is_spared):
                check_aborted()
                self._visit(tree, path, status)

    def _is_spared(self, path: bytes) -> bool:
        folder, _, name = path.rpartition(b"/")
        is_ours = name == STAGING_NAME or (name in NOT_CONTENT and (not folder or folder in self._left))
        spared = path in self._passed_over or (path not in self._named and (is_ours or path in self._left))
        if spared:
            self.retained.add_with_folders(path)
        return spared

    def _visit(self, tree: Tree, path: bytes, status: os.stat_result) -> None:
        kind, is_named, selection = system.kind_of(status) or Kind.FILE, path in self._named, self._selection
        if not is_named and self._removable and not self._removable(tree, path):
            self.retained.add_with_folders(path)
            return
        is_mount = kind is Kind.FOLDER and status.st_dev != self._devices[path.rpartition(b"/")[0]]
        if kind is Kind.FOLDER and (is_named or not (is_mount or selection.excludes(path, kind))):
            self._devices[path] = status.st_dev
        if is_named:
            return
        if is_mount or not selection.covers(path, kind):
            self.retained.add_with_folders(path)
        else:
            self._found[path] = kind is Kind.FOLDER

    def paths(self) -> list[bytes]:
        """Return what is to go, each folder before what it holds."""
        return [path for path in self._found if path not in self.retained]

    def remove(self, open_up: Callable[[bytes], None]) -> None:
        """Remove them. `open_up` is first called for each folder, which may be read-only."""
        paths = self.paths()
        for path in filter(self._found.__getitem__, paths):
            open_up(below(self._root, path))
        with Tree(self._root) as tree:
            for path in reversed(paths):
                self._check_aborted()
                try:
                    tree.remove(path, self._found[path])
                except OSError as error:
                    if error.errno not in (errno.ENOENT, errno.ENOTEMPTY):  # by another program, just now
                        error.filename = below(self._root, path)
                        raise
