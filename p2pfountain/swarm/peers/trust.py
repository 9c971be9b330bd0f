"""How far the blocks of one source are believed.

A peer answers for the blocks that it encodes, so a false one gets it banned. A block that it forwards may
have been false when it got it, so a false one only stops us asking it to forward.
"""

import enum


class Standing(enum.Enum):
    """The trust in one kind of a source's blocks: those that it encodes, or those that it forwards."""

    UNCHECKED = enum.auto()  # none has come yet; the first get a spot check
    TRUSTED = enum.auto()
    SUSPECT = enum.auto()  # other peers call them false, and those may be the liars
    FALSE = enum.auto()  # proved here, against a verified segment


_NEXT = {
    Standing.UNCHECKED: {Standing.TRUSTED, Standing.SUSPECT, Standing.FALSE},
    Standing.TRUSTED: {Standing.SUSPECT, Standing.FALSE},
    Standing.SUSPECT: {Standing.TRUSTED, Standing.FALSE},
    Standing.FALSE: set(),
}
_BELIEVED = Standing.UNCHECKED, Standing.TRUSTED


class Trust:
    """The two standings of one source."""

    __slots__ = ("_standings",)

    def __init__(self) -> None:
        self._standings = [Standing.UNCHECKED, Standing.UNCHECKED]

    def standing(self, forwarded: bool) -> Standing:
        return self._standings[forwarded]

    def move(self, forwarded: bool, standing: Standing) -> bool:
        """Change a standing, and say whether it changed. Nothing undoes a proof."""
        allowed = standing in _NEXT[self._standings[forwarded]]
        if allowed:
            self._standings[forwarded] = standing
        return allowed

    def believes(self, forwarded: bool) -> bool:
        """Whether such blocks may be mixed with those of other sources."""
        return self._standings[0] in _BELIEVED and self._standings[forwarded] in _BELIEVED

    @property
    def suspect(self) -> bool:
        return self._standings[0] is Standing.SUSPECT

    @property
    def banned(self) -> bool:
        return self._standings[0] is Standing.FALSE
