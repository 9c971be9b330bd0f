"""A share's files at one path, and what the node knows of them. Its methods block, so run them in threads."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress

from p2pfountain.errors import FountainError, StorageError
from p2pfountain.files.channel.key import ChannelKey
from p2pfountain.files.mounts import Disk, Mounts, real
from p2pfountain.files.source.hash_cache import HashCache
from p2pfountain.files.source.inspection import Findings, inspect, marks_of, outline
from p2pfountain.files.source.listing import Progress, SourceOptions
from p2pfountain.files.source.source import Source
from p2pfountain.files.source.stamps import Stamps
from p2pfountain.files.tree import is_vacant
from p2pfountain.formats.entries import Entry, Kind
from p2pfountain.formats.head import Head
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.names import portable
from p2pfountain.node.daemon.config import Wish
from p2pfountain.node.daemon.logs import log
from p2pfountain.node.daemon.records import Contents, Records
from p2pfountain.node.daemon.shares.disks import Disks

_MOST_GUESSED_STRAYS = 4  # each costs a listing


class Copy:
    """The manifest is kept in the state folder, so that a damaged share can still be served in part.

    `id` is None until a path that is seeded has been hashed.
    """

    def __init__(self, wish: Wish, share_id: bytes | None, records: Records, hashes: HashCache) -> None:
        self.wish, self._records, self._hashes = wish, records, hashes
        self.id = wish.link.id if wish.link else share_id
        self._root = os.fsencode(wish.path)
        self.mounted = Disks(self._root, os.fsencode(hashes.state.path))
        self.head: Head | None = None
        self.source: Source | None = None  # once the manifest is known
        self.findings: Findings | None = None  # of the last inspection
        self.is_ours = False  # the path is known to have held this share
        self.warnings: list[str] = []  # of the last listing
        self.key: ChannelKey | None = None  # once it is read, if the path is published
        self.private: list[str] = []  # the patterns that keep that key out of the share
        self.is_added_now = False  # by `add`, and not taken up again from a record or the configuration
        self._guesses = _MOST_GUESSED_STRAYS  # spent on the first try
        self._whole_on: tuple[Disk, ...] = ()  # the disks on which the last inspection found it whole
        self._contents: Contents | None = None
        self._hashed_as: Stamps | None = None  # the files' stamps at a scan that no inspection has followed

    def load(self) -> None:
        """Read what an earlier run knew."""
        if self._contents is not None:
            return
        kept = self._contents = self._records.contents(self.wish)
        if self.id and kept.id != self.id:
            self._contents = Contents(self.id, disks=kept.disks)
        elif self.id and kept.manifest:
            self._learn_kept()

    @property
    def was_published(self) -> bool:
        """Whether an earlier run has served the path as a channel's version."""
        return bool(self.wish.publish and self._contents and self._contents.manifest)

    @property
    def _options(self) -> SourceOptions:
        return SourceOptions([*self.wish.exclude, *self.private], self.wish.preserve)

    def learn(self, manifest: Manifest) -> None:
        self.head = Head.of(manifest.encode())
        self.id, self.source = self.head.id, self._source_of(manifest)

    def scan(self, report: Progress, warn: Callable[[str], None]) -> None:
        """Make a share of what is at the path now."""
        source = Source.scan(self.wish.path, report, warn, self._hashes, self._options)
        if self.key:
            self.key.check_not_in(source)
        self.warnings = list(filter(None, [source.privacy_warning()]))
        self.learn(source.manifest)
        self._hashed_as = source.stamps

    def scan_configured(self, report: Progress) -> None:
        """As `scan`. If an entry cannot be read, the share of the last run is served in its stead."""
        assert self._contents is not None
        if self.is_vacant():
            self.check_disks()
        try:
            self.scan(report, log.warning)
        except FountainError as error:
            if not self._contents.manifest or not os.path.exists(self._root):
                raise
            log.warning("%s Until then it keeps its old link.", error)
            self._learn_kept()
        # What has been left at a bare mount point is no new version of the share.
        if self.id != self._contents.id and any(
            Mounts().of(disk.point).point != disk.point for disk in self.disks
        ):
            self.id = self.head = self.source = None
            self.check_disks()

    def recognize(self, report: Progress) -> None:
        """Learn the manifest from the files, if they are the share and at most a few newer strays."""
        with suppress(FountainError):
            source = self._scan_for_id(report, ())
            guesses, self._guesses = source.stamps.newest(self._guesses), 0
            for count in range(len(guesses)):
                if not self.source and source.is_folder:
                    self._scan_for_id(report, [f"/{portable(path)}" for path in guesses[: count + 1]])

    def _scan_for_id(self, report: Progress, left_out: Sequence[str]) -> Source:
        options = SourceOptions([*self._options.exclude, *left_out], preserve=True)
        source = Source.scan(self.wish.path, report, lambda warning: None, self._hashes, options)
        for manifest in _readings(source.manifest):
            if Head.of(manifest.encode()).id == self.id:
                self.learn(manifest)
                self._hashed_as = source.stamps
                break
        return source

    def inspect(self, report: Progress, doubted: Collection[int] = ()) -> Findings:
        """Compare the files with the manifest. `source` then reads them from where the path leads now."""
        assert self.source
        marks = self._contents.marks if self._contents else b""
        hashed_as, self._hashed_as = self._hashed_as, None
        source = self._source_of(self.source.manifest)
        disks = self._disks_now()
        self.findings = inspect(source, report, marks, doubted, hashed_as)
        # Were a disk to go just now, the one beneath it must not be taken for the share's.
        self._whole_on = disks if self.findings.is_whole and disks == self._disks_now() else ()
        self.source = source
        return self.findings

    def outline(self, report: Progress) -> bytes:
        return outline(self.source, report) if self.source else b""

    def looks_ours(self) -> bool:
        """Whether the last inspection found enough of the share to take the path for a copy of it."""
        assert self.source and self.findings
        manifest, findings = self.source.manifest, self.findings
        is_most_there = 2 * (len(findings.missing) + len(findings.changed)) <= len(manifest.entries)
        return (
            findings.is_whole
            or len(findings.damaged) < len(manifest.segments)
            or (is_most_there and not findings.changed)
        )

    def holds_only_strays(self) -> bool:
        """Whether the last inspection found other files, and of the share's at most some folders."""
        assert self.source and self.findings
        files = [
            entry.path in self.findings.missing
            for entry in self.source.entries
            if entry.kind is not Kind.FOLDER
        ]
        return bool(self.findings.strays and files) and all(files)

    def keep(self) -> None:
        """Record that the path is this share's. The disks that it is on count only if it is whole."""
        assert self.findings
        self._keep(self.findings.marks, self._whole_on)

    def keep_fetched(self, manifest: Manifest, report: Progress) -> None:
        """Record that the share has just been put at the path, whole."""
        self.learn(manifest)
        assert self.source
        marks, disks = marks_of(self.source, report), self._disks_now()
        self.findings = None
        self._keep(marks, disks if set(self.disks) <= set(disks) else ())  # It may add inner mounts.

    def _keep(self, marks: bytes, disks: tuple[Disk, ...]) -> None:
        assert self.id and self.source
        self.is_ours = True
        self._save(Contents(self.id, self.source.manifest.encode(), marks, disks or self.disks))

    def claim(self) -> None:
        """Record the disks that the path is on now as the share's own, unless it has some already."""
        self.load()
        assert self.id and self._contents is not None
        if not self.disks:
            self._save(self._contents._replace(id=self.id, disks=self._disks_now()))

    @property
    def disks(self) -> tuple[Disk, ...]:
        return self._contents.disks if self._contents else ()

    def check_disks(self) -> None:
        """Raise `DiskGoneError` unless the share's path is on the disks that it was on, and on no others."""
        if self.disks:
            self.mounted.check(self.disks, self._disks_now())

    def may_have_lost_its_disk(self) -> bool:
        """For a mirror of version 0.1.0, which recorded no disks: whether a bare mount point is left."""
        if self.disks or not self._hashes.load(real(self._root)):
            return False
        return os.path.isdir(self._root) or not os.listdir(os.path.dirname(self._root))

    def is_vacant(self) -> bool:
        """Whether nothing is at the path, or an empty folder."""
        try:
            return is_vacant(self._root)
        except OSError as error:
            return isinstance(error, FileNotFoundError)

    def _disks_now(self) -> tuple[Disk, ...]:
        if self.source:
            return self.mounted.holding(self.source.entries.paths)
        return self.mounted.in_place_of(self.disks)

    def _source_of(self, manifest: Manifest) -> Source:
        return Source.known(self.wish.path, manifest, self._hashes, self._options)

    def _learn_kept(self) -> None:
        assert self._contents is not None
        self.learn(Manifest.decode(self._contents.manifest))
        self.is_ours = True

    def _save(self, contents: Contents) -> None:
        if contents != self._contents:
            self._contents = contents
            try:
                self._records.keep_contents(self.wish, contents)
            except StorageError as error:  # A full state folder is no reason to stop serving.
                log.warning("%s", error)


def _readings(preserved: Manifest) -> Iterator[Manifest]:
    """Yield the manifests that these files may be a copy of. On exFAT and SMB all files look executable."""
    yield preserved
    for kinds in {}, {Kind.EXECUTABLE: Kind.FILE}:
        entries = (Entry(e.path, kinds.get(e.kind, e.kind), e.size, e.target) for e in preserved.entries)
        yield Manifest(entries, preserved.segments, preserved.is_folder)
