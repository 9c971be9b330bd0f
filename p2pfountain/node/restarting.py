"""Background tasks that outlive their own faults."""

import logging
from collections.abc import Awaitable, Callable

import trio

from p2pfountain.runtime.faults import Faults, InternalError, Part

log = logging.getLogger("p2pfountain")
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0  # seconds; it doubles, since the fault may well come again


async def restarting(faults: Faults, part: Part, work: Callable[[], Awaitable[None]]) -> None:
    """Run `work` until it returns. After an exception, start it again."""
    pause = _FIRST_PAUSE
    while True:
        try:
            return await work()
        except Exception as error:
            if not isinstance(failure := faults.contain(part, error), InternalError):
                log.warning("%s", failure)
        await trio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
