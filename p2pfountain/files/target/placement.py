"""The end of a fetch: the staged copy is synced and moved into place, over an older one if there is one."""

import logging
import os
from collections.abc import Callable

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.moving import move_over
from p2pfountain.files.system import below
from p2pfountain.files.target import attributes
from p2pfountain.files.target.existing.extras import Extras
from p2pfountain.files.target.existing.old_copy import OldCopy
from p2pfountain.files.target.staging.area import StagingArea
from p2pfountain.files.target.staging.staged import StagedCopy
from p2pfountain.formats.entries import Entries, Entry, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.text import printable


class Placement:
    """Puts the wanted `entries` in place. Call `complete`, `move`, and once staging is gone `settle`.

    Only what the share names is replaced. A symlink in the older copy is replaced, never followed.
    """

    def __init__(self, manifest: Manifest, entries: Entries, area: StagingArea, old: OldCopy) -> None:
        self._manifest, self._old, self._root = manifest, old, old.root
        self._entries = entries
        self._top = Entry(b"", Kind.FOLDER, attributes=manifest.top) if manifest.is_folder else None
        self._moving = {
            volume: Entries(e for e in volume.entries if e.path not in old.kept)
            for volume in area
            if b"" not in old.kept
        }
        self._late_modes: dict[bytes, int] = {}

    def _folders(self) -> list[Entry]:
        return [self._top, *(e for e in self._entries if e.kind is Kind.FOLDER)] if self._top else []

    def complete(self, staged: StagedCopy, check_aborted: Callable[[], None]) -> None:
        """Make the staged copy all that it is to be, and durable. The target is not touched."""
        for volume, entries in self._moving.items():
            data = volume.staging.data
            staged.make_empty_files_and_symlinks(entries, check_aborted)
            if (folder := staged.incomplete_folder(data, entries)) is not None:
                raise StorageError(
                    f"cannot finish {printable(below(self._root, folder))}: files were removed from it, or "
                    "the file system merged their names. Run the same command, or fetch to another place."
                )
            for entry in entries if self._old or self._manifest.top else ():
                check_aborted()
                self._give_attributes(entry, below(data, entry.path))
            if self._top and self._top.attributes:
                attributes.open_up(data, self._top.attributes)
            volume.sync(data, entries)

    def _give_attributes(self, entry: Entry, staged: bytes) -> None:
        if entry.kind is not Kind.FOLDER:
            old = below(self._root, entry.path) if self._old.has_folder_for(entry.path) else None
            if (mode := attributes.before_move(entry, staged, old)) is not None:
                self._late_modes[entry.path] = mode
        elif entry.attributes:
            attributes.open_up(staged, entry.attributes)

    def move(self, extras: Extras | None, *, replace: bool) -> None:
        """Raises `FileExistsError` if something is in the way that it may not `replace`."""
        root, preserves = self._root, bool(self._manifest.top)
        for entry in self._folders() if preserves else ():
            if self._old.is_folder(entry.path):
                attributes.open_up(below(root, entry.path), entry.attributes)
        if extras:
            # First, since a file system that ignores case may take a new name for an extra one.
            extras.remove(attributes.open_up if preserves else lambda folder: None)
        for volume, entries in self._moving.items():
            staged, place = below(volume.staging.data, volume.prefix), below(root, volume.prefix)
            if self._old or replace:
                move_over(staged, place, replace=replace)
            else:
                system.rename_new(staged, place)
            if os.path.lexists(staged):
                volume.sync(root, (entry for entry in entries if entry.kind is Kind.FOLDER))

    def settle(self) -> None:
        """Set what moving would have changed or been hindered by, and the attributes of what was kept."""
        for path, mode in self._late_modes.items():
            attributes.set_mode(below(self._root, path), mode)
        if not self._manifest.top:
            return
        files = (entry for entry in self._entries if entry.kind is not Kind.FOLDER)
        unset = [
            entry.path
            for group in (files, reversed(self._folders()))
            for entry in group
            if entry.attributes and not attributes.apply(below(self._root, entry.path), entry.attributes)
        ]
        if unset:
            logging.getLogger("p2pfountain").warning(
                "cannot give %s%s the share's permissions: the file system does not keep them, or the owner "
                "is another user. Check who can read the copy.",
                printable(below(self._root, unset[0])),
                f" and {len(unset) - 1:,} more" if unset[1:] else "",
            )
