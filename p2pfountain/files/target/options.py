"""What the user asked of a fetch's target."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from p2pfountain.errors import InputError
from p2pfountain.files.tree import Tree
from p2pfountain.formats.selection import Selection


class TargetOptions(NamedTuple):
    """Up to `space_check` these are the flags of `fetch`."""

    overwrite: bool = False
    only: Sequence[str] = ()
    exclude: Sequence[str] = ()
    skip_symlinks: bool = False
    delete: bool = False
    space_check: bool = True
    protected: Sequence[bytes] = ()  # paths that `delete` must leave, such as the state folder
    bases: Sequence[bytes] = ()  # paths of other files or folders whose bytes may be reused
    removable: Callable[[Tree, bytes], bool] | None = None  # if given, `delete` removes only what it accepts

    def selection(self) -> Selection:
        return Selection(self.only, self.exclude, self.skip_symlinks)

    def check(self) -> None:
        if self.delete and not self.overwrite:
            raise InputError("cannot use --delete alone: it is part of an update. Add --overwrite.")
