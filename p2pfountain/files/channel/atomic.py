"""A follower's copy that changes at one instant: a symlink to the present version, replaced by one rename.

The versions are in a hidden folder beside it, each named after its share and with a ledger of its own. The
one before the present stays, for programs that are still reading it.
"""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from p2pfountain.errors import StorageError
from p2pfountain.files import system
from p2pfountain.files.channel.copy import LEDGER, ChannelCopy
from p2pfountain.files.channel.home import Home
from p2pfountain.files.channel.ledger import Ledger
from p2pfountain.files.channel.memory import tag_of
from p2pfountain.files.channel.target import VersionTarget
from p2pfountain.files.moving import remove
from p2pfountain.files.system import below, kind_at
from p2pfountain.files.target.attributes import open_up
from p2pfountain.files.target.existing.extras import Extras
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.staging.folder import beside
from p2pfountain.files.tree import Tree
from p2pfountain.formats.entries import Kind
from p2pfountain.formats.text import cause_of, printable
from p2pfountain.formats.version import Version

log = logging.getLogger("p2pfountain")


def _versions_folder(root: bytes) -> bytes:
    return beside(root) + b"-versions"


def present_version(path: str | os.PathLike[str]) -> bytes | None:
    """Return the name of the version that `path` leads to, or None if it is no follower's symlink."""
    try:
        root = os.fsencode(system.absolute(path))
        folder, _, name = os.readlink(root).rpartition(b"/")
    except (OSError, ValueError):
        return None
    return name if folder == os.path.basename(_versions_folder(root)) else None


class AtomicCopy(ChannelCopy):
    """Made and used as its base class is."""

    def _open_home(self) -> Home:
        root = self._root = os.fsencode(system.absolute(self._given))
        self._versions = _versions_folder(root)
        if not os.path.isdir(os.path.dirname(root)):
            raise self._refusal(f"there is no folder {printable(os.path.dirname(root))}. Make it first")
        self._check_place()
        return Home(root, self._channel_id, inside=False)

    def _check_place(self) -> None:
        root, kind = self._root, kind_at(self._root)
        if not os.path.lexists(root) or present_version(self._given):
            return
        if os.path.ismount(root):
            raise self._refusal(
                "it is a mount point, and --atomic needs a symlink there. Name a path inside it"
            )
        if not (kind is Kind.FOLDER and not os.listdir(root)) and not (
            kind is Kind.SYMLINK and self._options.overwrite
        ):
            otherwise = "pass --overwrite" if kind is Kind.SYMLINK else "leave out --atomic"
            raise self._refusal(f"--atomic needs a symlink of its own there. Move it away, or {otherwise}")

    def check_free(self) -> None:
        """That was checked as it was opened."""

    def _refusal(self, words: str) -> StorageError:
        return StorageError(f"cannot write to {printable(self._root)}: {words}.")

    def _ledger_of(self, name: bytes) -> Ledger:
        return Ledger(self._home, f"{LEDGER}-{os.fsdecode(name)}", self._channel_id)

    def _load(self) -> None:
        self._ledger = self._ledger_of(present_version(self._given) or b"none")

    def target(self, version: Version, kept: Iterable[bytes]) -> VersionTarget:
        name, present = tag_of(version.share_id).encode(), present_version(self._given)
        with self._reporting():
            self._check_place()
            with suppress(FileExistsError):
                os.mkdir(self._versions)
            self._next = self._ledger if name == present else self._ledger_of(name)
            self._hand_over_work(name)
        bases = [below(self._versions, present)] if present and present != name else []
        path = os.fsdecode(below(self._versions, name))
        return VersionTarget(
            path, version, self._options._replace(bases=bases), self._next, kept, named=False
        )

    def _hand_over_work(self, name: bytes) -> None:
        """Give this version the staging of one that it has overtaken, and remove any other."""
        own = beside(below(self._versions, name))
        for other in os.listdir(self._versions):
            if other.endswith(b".p2pfountain") and (path := below(self._versions, other)) != own:
                if os.path.lexists(own):
                    remove(path)
                else:
                    os.rename(path, own)

    def commit(self, target: VersionTarget) -> Path:
        name, before = os.path.basename(target.root), present_version(self._given)
        if name != before:
            with self._reporting():
                self._switch(name)
        self._ledger = self._next
        if name != before:
            self._clean_up({name, before})
        return self.path

    def _switch(self, name: bytes) -> None:
        self._check_place()
        remove(draft := below(self._versions, b"next"))
        os.symlink(below(os.path.basename(self._versions), name), draft)
        if kind_at(self._root) is Kind.FOLDER:
            os.rmdir(self._root)
        system.replace(draft, self._root)
        with suppress(PermissionError):
            system.sync([os.path.dirname(self._root)])

    def _clean_up(self, staying: set[bytes | None]) -> None:
        """Remove the other versions. A failure costs only room, and the next switch tries again."""
        try:
            for name in set(os.listdir(self._versions)) - staying:
                if (ledger := self._ledger_of(name)).version:
                    self._remove_version(below(self._versions, name), ledger)
        except (OSError, StorageError) as error:
            cause = cause_of(error) if isinstance(error, OSError) else str(error).rstrip(".")
            log.warning("cannot remove an old version from %s: %s.", printable(self._versions), cause)

    def _remove_version(self, root: bytes, ledger: Ledger) -> None:
        ledger.recognize(root, lambda: None)
        if kind_at(root) is Kind.FOLDER:
            open_up(root)
            options = TargetOptions(removable=None if self._options.delete else ledger.owns)
            Extras(root, (), (), options, lambda: None).remove(open_up)
            if not os.listdir(root):
                os.rmdir(root)
        else:
            with Tree(root) as tree:
                if ledger.owns(tree, b""):
                    os.unlink(root)
        if os.path.lexists(root):
            log.warning("%s is left of an old version, since it holds files of your own.", printable(root))
        ledger.forget()

    def _has_work(self) -> bool:
        with suppress(OSError):
            os.rmdir(self._versions)
        return os.path.lexists(self._versions)
