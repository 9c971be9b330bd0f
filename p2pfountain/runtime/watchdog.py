"""Telling when an operation has stopped making progress."""


class Watchdog:
    """Measures the time since a count of progress last reached a new high.

    Only a new high counts. Otherwise a source whose blocks are thrown away again and again could keep an
    operation alive for ever.
    """

    def __init__(self, now: float) -> None:
        self._best, self._moved_at = 0, now

    def stalled_for(self, now: float, progress: int, busy: bool = False) -> float:
        """The seconds without progress. `busy` says that the wait is for our own work, and so is no stall."""
        if progress > self._best or busy:
            self._best, self._moved_at = max(self._best, progress), now
        return now - self._moved_at
