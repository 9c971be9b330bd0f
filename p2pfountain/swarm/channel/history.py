"""The newest version of a channel that one node knows of, and what a publisher does about a rival.

`newest` never goes back. A publisher that learns of a version at or above its own number decides which of
the two was published later. If its own was, as after it has lost its state, it signs its share again under a
higher number. Otherwise it gives way for good. A version names those that its publisher knew of, so the
loser of such a round sees that it has been answered, whatever the clocks say, and the rounds end.
"""

from dataclasses import dataclass

from p2pfountain.formats.version import Signer, Version

_CLOCK_SKEW = 2.0  # seconds by which a version may lie in the future, and its time still be believed


@dataclass
class _Publication:
    signer: Signer
    since: float  # in Unix time: when the user asked for it
    tags: set[bytes]  # of the versions that have stood for it
    # Whether a version that follows one of those must be later than `since`. Not so if the share was the
    # newest version already, until a peer has confirmed that it still is.
    is_fresh: bool


class History:
    """Every `time` is the time of day, in seconds since 1970."""

    def __init__(self, newest: Version | None = None) -> None:
        self.newest = newest
        self._own: _Publication | None = None

    @property
    def is_publishing(self) -> bool:
        """Whether this node has published the newest version, and will defend it against earlier ones."""
        return self._own is not None

    def publish(self, time: float, signer: Signer, share_id: bytes) -> Version:
        """Make a share the newest version. If it is that already, it keeps its number."""
        version = self.newest
        is_new = version is None or version.share_id != share_id
        if is_new or version is None:
            version = self.newest = signer.sign(share_id, time, *filter(None, [version]))
        self._own = _Publication(signer, time, {version.tag}, is_new)
        return version

    def resume(self, signer: Signer, share_id: bytes) -> None:
        """Go on publishing a share after a restart, unless another version has replaced it."""
        if self.newest and self.newest.share_id == share_id and not self._own:
            self._own = _Publication(signer, self.newest.published, {self.newest.tag}, True)

    def hear(self, time: float, theirs: Version) -> None:
        """Take a peer's newest version."""
        ours, own = self.newest, self._own
        if ours is None or own is None or theirs.number < ours.number:
            self.newest = max(theirs, ours or theirs)
        elif theirs.share_id == ours.share_id:
            self.newest = max(theirs, ours)
            own.tags.add(theirs.tag)
            own.is_fresh = True
        elif not _is_later(time, theirs, ours, own):
            self.newest = own.signer.sign(ours.share_id, own.since, theirs, ours)
            own.tags.add(self.newest.tag)
            own.is_fresh = True
        elif theirs.number == ours.number:  # Some followers may have ours, and should see the number rise.
            self.newest, self._own = own.signer.sign(theirs.share_id, theirs.published, theirs, ours), None
        else:
            self.newest, self._own = theirs, None


def _is_later(time: float, theirs: Version, ours: Version, own: _Publication) -> bool:
    if own.is_fresh and not own.tags.isdisjoint(theirs.ancestors):
        return theirs > ours
    return own.since < theirs.published <= time + _CLOCK_SKEW
