"""A follower's copy of a channel, updated in place. Its methods block, and raise `StorageError`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from p2pfountain.files.channel.home import Home
from p2pfountain.files.channel.ledger import Ledger
from p2pfountain.files.channel.memory import MemoryFile
from p2pfountain.files.channel.target import VersionTarget
from p2pfountain.files.target import errors
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.place import Place
from p2pfountain.formats.version import Version

LEDGER = "ledger"


class ChannelCopy:
    """The copy at `path`, locked until `close`. The last two arguments are as for `Target`."""

    _ledger: Ledger  # of the version at `path`
    _next: Ledger  # of the version that is being fetched, which here is the same

    def __init__(
        self, path: str | os.PathLike[str], channel_id: bytes, options: TargetOptions, name: str, named: bool
    ) -> None:
        options.check()
        options.selection()  # It refuses a bad pattern.
        self._given, self._channel_id, self._options = path, channel_id, options
        self._name, self._named, self.path = name, named, Path(path)
        self._root = os.fsencode(path)
        with self._reporting(), ExitStack() as held:
            self._home = self._open_home()
            held.enter_context(self._home.lock())
            self.memory = MemoryFile(self._home, "memory", channel_id)
            self._load()
            self._held = held.pop_all()

    def _open_home(self) -> Home:
        place = self._place = Place(self._given, named=self._named)
        self._root = place.root
        place.is_taken()  # It refuses a device.
        place.check_writable()
        return Home(place.root, self._channel_id, inside=place.must_stage_inside())

    def _load(self) -> None:
        self._ledger = self._next = Ledger(self._home, LEDGER, self._channel_id)

    @property
    def version(self) -> Version | None:
        """The last version that began to be put in place."""
        return self._ledger.version

    @property
    def is_half_updated(self) -> bool:
        """Whether an update stopped while it was moving files. All of its bytes are then on this disk."""
        return not self._ledger.is_finished

    def manifest_of(self, version: Version) -> bytes:
        """After `target`: return the version's encoded manifest if it is kept here, and otherwise nothing."""
        ledger = self._next
        return ledger.manifest if ledger.version and ledger.version.share_id == version.share_id else b""

    def check_free(self) -> None:
        """Refuse a path that holds something other than this channel, unless that may be replaced."""
        with self._reporting():
            if (
                not (self.version or self._options.overwrite or self._place.names_folder)
                and self._place.is_taken()
            ):
                raise errors.already_exists(self._root, "", "pass --overwrite to update it")

    def check_present(self) -> None:
        self._home.check_present()

    def target(self, version: Version, kept: Iterable[bytes]) -> VersionTarget:
        return VersionTarget(
            self._given, version, self._options, self._ledger, kept, name=self._name, named=self._named
        )

    def commit(self, target: VersionTarget) -> Path:
        """Call once `target` is finished. Returns the path of the result."""
        return target.path

    def outline(self, target: VersionTarget) -> bytes:
        """Return a hash that changes when someone changes the entries of the finished `target`."""
        with self._reporting():
            return self._ledger.outline(target.root, list(target.kept))

    def close(self) -> None:
        """Release the lock. A follower that has fetched nothing leaves nothing behind."""
        with self._held:
            if not self.version and not self._has_work():
                self._home.remove()

    def _has_work(self) -> bool:
        return any(map(os.path.lexists, self._place.staging_folders()))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise errors.cannot_write(error.filename2 or error.filename or self._root, error, 0) from None
