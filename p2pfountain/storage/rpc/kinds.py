"""The kinds of request. docs/specs/storage.md has their arguments and answers."""

import enum


class RequestKind(enum.StrEnum):
    """The values are the released spellings on the wire."""

    LIST = "list"
    RECORD = "record"
    READ = "read"
    SCRUB = "scrub"
    OPEN = "open"
    PUT = "put"
    COMMIT = "seal"
    OVERWRITE = "mend"
    DISCARD = "discard"
    SLOTS = "slots"
    SLOT = "slot"
    DIGEST = "peek"
    FOLD = "fold"
