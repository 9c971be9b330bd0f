"""The hidden folder in which a follower keeps its records: beside its copy, or inside one that is a mount.

    TAG/lock
    TAG/memory      the newest version that it has heard of, and its peers
    TAG/ledger      which entries of the copy are the channel's

TAG stands for the channel. The records stay with the copy, since they are true only of it.
"""

import os
import stat
import sys
from contextlib import suppress

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.channel.memory import tag_of
from p2pfountain.files.moving import remove
from p2pfountain.files.state import StateFolder
from p2pfountain.files.target.staging.folder import beside
from p2pfountain.files.tree import CHANNEL_RECORDS_NAME
from p2pfountain.formats.entries import Kind
from p2pfountain.formats.text import printable


class Home(StateFolder):
    """The records of one channel at the path `root`. With `inside` they are kept in that folder."""

    def __init__(self, root: bytes, channel_id: bytes, *, inside: bool) -> None:
        self._root = root
        within = system.below(root, CHANNEL_RECORDS_NAME)
        is_inside = system.kind_at(root) is Kind.FOLDER and os.path.lexists(within)
        is_beside = os.path.lexists(beside(root) + b"-channel")
        self._top = within if is_inside or (inside and not is_beside) else beside(root) + b"-channel"
        super().__init__(os.fsdecode(self._top))
        self._check_owner()
        super().__init__(self.path / tag_of(channel_id))

    def check_present(self) -> None:
        """Refuse to go on once the records have gone, as they do with the copy's disk."""
        if not os.path.isdir(self.path):
            raise StorageError(
                f"cannot follow the channel at {printable(self._root)}: its records in "
                f"{printable(self._top)} are gone. Bring its disk back, or run the same command."
            )

    def remove(self) -> None:
        """For the holder of the lock. Never fails."""
        with suppress(OSError):
            remove(os.fsencode(self.path))
            os.rmdir(self._top)

    def _check_owner(self) -> None:
        """Anybody can put a folder in a place like /tmp, and a false ledger would have files removed."""
        try:
            status, parent = os.lstat(self._top), os.stat(os.path.dirname(self._top))
        except OSError as error:
            raise self._failure(error) from None
        is_foreign = sys.platform != "win32" and status.st_uid != os.geteuid()
        if (is_foreign and parent.st_mode & stat.S_ISVTX) or not stat.S_ISDIR(status.st_mode):
            raise self._unusable("it is in the way", "Remove it, or choose")

    def _in_use(self) -> StorageError:
        return StorageError(
            f"cannot write to {printable(self._root)}: another process follows the channel there. "
            "Stop that one, or choose another path."
        )

    def _unusable(self, cause: str, advice: str = "Choose") -> StorageError:
        return StorageError(
            f"cannot keep the channel's records in {printable(self._top)}: {cause}. {advice} another path."
        )
