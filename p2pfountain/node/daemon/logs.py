"""The daemon's log. Others may read it, so nothing in it grants access to a share."""

import logging
import re

log = logging.getLogger("p2pfountain")
LEVELS = ("debug", "info", "warning", "error")
SHORT_ID = 11  # characters: 40 bits, enough to tell shares apart and useless for fetching one

_HINTS = re.compile(r"p2pfountain:[^\s'\"]*/", re.IGNORECASE)
# The second form is an id whose start was mistyped.
_ID = re.compile(r"pfs?\d[a-z0-9]{12,}|[a-z0-9]{48,}", re.IGNORECASE)


def redact(text: str) -> str:
    """`text` with each link and id cut down to the start of the id."""
    return _ID.sub(lambda found: found[0][:SHORT_ID] + "...", _HINTS.sub("", text))
