"""A time in which this end did not run, and so could neither hear its peers nor answer them."""

from typing import NamedTuple

# A peer ends a session after 15 s of silence, of which the 5 s between keepalives may have passed already.
_LONG = 10.0
# Seconds for a peer to show that it still has the session. After sleep, the network has to come back first.
_AFTER_FREEZE, _AFTER_SLEEP = 3.0, 10.0


class Pause(NamedTuple):
    frozen: float  # seconds by which our clock ran on
    asleep: float  # seconds for which it stood still

    @property
    def seconds(self) -> float:
        return self.frozen + self.asleep

    @property
    def is_long(self) -> bool:
        """Whether peers may have ended their sessions. Those that were paused with us have not."""
        return self.seconds >= _LONG

    @property
    def patience(self) -> float:
        """After a long pause: the seconds until a session that has shown no sign of life is ended."""
        return _AFTER_SLEEP if self.asleep else _AFTER_FREEZE
