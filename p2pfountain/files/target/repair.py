"""Targets with which a node completes a copy that it is serving."""

import os
from collections.abc import Container, Sequence
from contextlib import suppress

from p2pfountain.files.source.inspection import Findings
from p2pfountain.files.source.source import Source
from p2pfountain.files.system import below
from p2pfountain.files.target.options import TargetOptions
from p2pfountain.files.target.target import Target
from p2pfountain.formats.entries import FOLDER_MODE_BITS, Entry, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet


class Repair(Target):
    """Fetches what `findings` says is missing, and with `overwrite` what has changed.

    To its fetch, the segments of `source` that are intact count as already there, so they are served
    meanwhile without being hashed again.
    """

    _adds_to_copy = True

    def __init__(
        self, source: Source, findings: Findings, share_id: bytes, options: TargetOptions, named: bool
    ) -> None:
        super().__init__(source.path, share_id, options, named=named)
        self._source, self._findings, self._damaged = source, findings, frozenset(findings.damaged)
        self.is_selective = True

    def prepare(self, manifest: Manifest, entries: Sequence[Entry] | None = None) -> set[int]:
        paths = self._paths()
        entries = [self._as_it_stays(entry) for entry in manifest.entries if entry.path in paths]
        top = self._as_it_stays(Entry(b"", Kind.FOLDER, attributes=manifest.top)).attributes
        found = super().prepare(
            Manifest(manifest.entries, manifest.segments, manifest.is_folder, top), entries
        )
        for index, length in enumerate(manifest.segments.lengths):
            if index not in self._damaged and index not in self._missing:
                self.wanted[index] = length
                found.add(index)
        return found

    def read(self, index: int, out: memoryview) -> None:
        (super().read if index in self._damaged else self._source.read)(index, out)

    def _as_it_stays(self, entry: Entry) -> Entry:
        """Without `overwrite`, a folder that is there keeps the mode that the user has given it."""
        if entry.attributes and entry.kind is Kind.FOLDER and not self._options.overwrite:
            with suppress(OSError):
                mode = os.lstat(below(self._root, entry.path)).st_mode & FOLDER_MODE_BITS
                return entry._replace(attributes=entry.attributes._replace(mode=mode))
        return entry

    def _paths(self) -> Container[bytes]:
        paths = PathSet(self._findings.missing)
        if self._options.overwrite:
            changed = PathSet(self._findings.changed)
            for path in self._source.entries.paths:
                if path.rpartition(b"/")[0] in changed:
                    changed.add(path)
            paths |= changed
            for index in self._findings.damaged:
                paths |= PathSet(self._source.paths_in(index))
        wanted = PathSet()
        for path in paths:
            wanted.add_with_folders(path)
        return wanted


class ManifestOnly(Target):
    """Takes a share's `manifest` from its peers, and nothing else. It writes nothing."""

    _adds_to_copy = True
    manifest: Manifest

    def _check_place(self) -> None:
        """Any place will do."""

    def prepare(self, manifest: Manifest, entries: Sequence[Entry] | None = None) -> set[int]:
        self.manifest, self.is_selective = manifest, True
        return set()

    def finish(self) -> None:
        """There is nothing to put in place."""
