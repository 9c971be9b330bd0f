"""The one warning of a fetch that hears nobody, so that a wrong address does not cost the whole timeout."""

import contextlib
import logging
import math
from collections.abc import Iterator

# Its own logger, so that a program which reports on its fetches by itself can turn it off.
log = logging.getLogger("p2pfountain.silence")
SILENCE = 5.0  # seconds; longer than a call takes to get through heavy loss


@contextlib.contextmanager
def muted() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


class SilenceNotice:
    """The warning of one fetch, which gives up after `timeout` seconds without progress."""

    def __init__(self, timeout: float) -> None:
        self._timeout, self._given = timeout, False

    def is_due(self, stalled: float) -> bool:
        return stalled >= SILENCE and not self._given

    def give(self, explanation: str) -> None:
        self._given = True
        until = f"; giving up after {self._timeout:g} s without progress" if self._timeout < math.inf else ""
        log.warning("%s Still trying%s.", explanation, until)
