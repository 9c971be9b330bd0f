"""Why a session ended."""

import enum
from typing import NamedTuple


class CloseReason(enum.Enum):
    """The values are the released spellings on the wire."""

    FULL = "full"  # no room for another peer; addresses to try instead were sent first
    EXPIRED = "expired"  # silence, or the packet numbers ran out
    PROTOCOL_ERROR = "protocol error"
    INTERNAL_ERROR = "internal error"
    TOO_SLOW = "too slow"  # it does not take what it is sent
    DUPLICATE = "duplicate"
    RESTARTED = "restarted"  # another key answers at its address
    BANNED = "banned"
    BOTH_WHOLE = "both whole"
    SILENT = "silent"  # it made way for a caller
    IDLE = "idle"
    LEAVING = "leaving"
    STOPPING = "stopping"
    DISCARDED = "discarded"
    UNKNOWN = ""  # from a later version


_BY_TEXT = {reason.value: reason for reason in CloseReason}


class Closed(NamedTuple):
    """The end of a session. Only `reason` may drive logic; `detail` is for people."""

    reason: CloseReason
    detail: str = ""
    by_peer: bool = False

    @classmethod
    def received(cls, text: str) -> "Closed":
        """From the text of a peer's last packet."""
        name, _, detail = text.partition(": ")
        reason = _BY_TEXT.get(name)
        return cls(reason, detail, True) if reason else cls(CloseReason.UNKNOWN, text, True)

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.reason.value, self.detail)))
