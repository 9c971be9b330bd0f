"""The entries that a fetch takes from a share."""

from collections.abc import Sequence

from p2pfountain.errors import InputError
from p2pfountain.formats.entries import Entries, Kind
from p2pfountain.formats.manifest import Manifest
from p2pfountain.formats.path_set import PathSet
from p2pfountain.formats.patterns import Patterns
from p2pfountain.formats.text import quoted


class Selection:
    """Picks what `only` matches, or else everything, less what is left out. It is false if it picks all."""

    def __init__(
        self, only: Sequence[str] = (), exclude: Sequence[str] = (), skip_symlinks: bool = False
    ) -> None:
        self._only_texts, self._only, self._exclude = only, Patterns(only), Patterns(exclude)
        self._skip_symlinks = skip_symlinks

    def __bool__(self) -> bool:
        return bool(self._only or self._exclude or self._skip_symlinks)

    def pick(self, manifest: Manifest) -> Entries:
        """Return the entries that match, their contents and their parent folders, in manifest order."""
        if self._only and not manifest.is_folder:
            raise InputError("cannot use --only: the share is a single file. Fetch it without --only.")
        if not self or not manifest.is_folder:
            return manifest.entries
        unused = dict.fromkeys(self._only_texts)
        taken, above, left_out = PathSet(() if self._only else [b""]), PathSet([b""]), PathSet()
        for entry in manifest.entries:
            parent, is_folder = entry.path.rpartition(b"/")[0], entry.kind is Kind.FOLDER
            matched = self._only.matching(entry.path, is_folder) if unused or parent not in taken else []
            for pattern in matched:
                unused.pop(pattern, None)
            skipped = self._skip_symlinks and entry.kind is Kind.SYMLINK
            if skipped or parent in left_out or self._exclude.matching(entry.path, is_folder):
                left_out.add(entry.path)
            elif matched or parent in taken:
                taken.add(entry.path)
                above.add_with_folders(parent)
        if unused:
            raise InputError(f"nothing in the share matches {quoted(next(iter(unused)))}. {_hint(manifest)}")
        return Entries(entry for entry in manifest.entries if entry.path in taken or entry.path in above)

    def covers(self, path: bytes, kind: Kind) -> bool:
        """Whether such an entry would be picked for its own sake, if the share had it."""
        return not self.excludes(path, kind) and (
            not self._only or self._only.covers(path, kind is Kind.FOLDER)
        )

    def excludes(self, path: bytes, kind: Kind) -> bool:
        return (self._skip_symlinks and kind is Kind.SYMLINK) or self._exclude.covers(
            path, kind is Kind.FOLDER
        )


def _hint(manifest: Manifest) -> str:
    if not manifest.entries:
        return "It is an empty folder: fetch it without --only."
    return f"Give a name, or a path inside the shared folder such as {quoted(manifest.entries[-1].path)}."
