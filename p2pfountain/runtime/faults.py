"""Unexpected exceptions. Each is logged and counted, and ends only the part of the node that it arose in."""

import enum
import logging
import os
import traceback
from collections import Counter

from p2pfountain.errors import FountainError
from p2pfountain.formats.text import printable

log = logging.getLogger("p2pfountain")
_MOST_PLACES = 256  # lines of code whose faults are counted apart, to thin out the log


class Part(enum.StrEnum):
    """What a fault can end. The values are labels in the metrics."""

    SESSION = "session"
    SHARE = "share"
    JOB = "job"
    REQUEST = "request"
    DISCOVERY = "discovery"


class InternalError(FountainError):
    """Stands in for an unexpected exception, which is its `__cause__`."""


class Faults:
    """The faults of one node. With `strict` they are raised instead, so that a simulation hides none."""

    def __init__(self, strict: bool = False) -> None:
        self.strict = strict
        self.counts: Counter[Part] = Counter()
        self._places: Counter[str] = Counter()

    def contain(self, part: Part, error: Exception) -> FountainError:
        """The error with which to end `part`. Any but a FountainError is logged and counted."""
        cause = min(_members(error), key=lambda member: isinstance(member, FountainError))
        if isinstance(cause, FountainError):
            return cause
        if self.strict:
            raise error
        self.counts[part] += 1
        place, detail = _place(cause), printable(" ".join(str(cause).split())[:200])
        what = f"unexpected {type(cause).__name__}{': ' if detail else ''}{detail} ({place})"
        if len(self._places) >= _MOST_PLACES:
            self._places.clear()
        self._places[place] += 1
        # A peer may be able to cause one at will, so only the first, second, fourth and so on are logged.
        if (count := self._places[place]).bit_count() == 1:
            log.error("one %s ended after an %s%s", part, what, f", {count:,} times now" if count > 1 else "")
            if os.environ.get("P2PFOUNTAIN_DEBUG", "0") not in ("", "0"):
                log.error("%s", "".join(traceback.format_exception(cause)).rstrip())
        failure = InternalError(f"{what}. Please report this bug; P2PFOUNTAIN_DEBUG=1 logs more.")
        failure.__cause__ = error
        return failure


def _members(error: BaseException) -> list[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        return [leaf for member in error.exceptions for leaf in _members(member)]
    return [error]


def _place(error: BaseException) -> str:
    """The file and line that raised `error`."""
    trace = error.__traceback__
    if trace is None:
        return "no place known"
    while trace.tb_next:
        trace = trace.tb_next
    return f"{os.path.basename(trace.tb_frame.f_code.co_filename)}, line {trace.tb_lineno}"
