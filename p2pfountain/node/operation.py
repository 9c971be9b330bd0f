"""Running one of the cache's procedures on a driver, and giving up when no node gives or takes anything."""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, TypeVar

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError
from p2pfountain.node.driver import Driver
from p2pfountain.node.sockets.addresses import resolve_source, split_peer
from p2pfountain.runtime.tasks import Crew
from p2pfountain.storage.rpc.pool import Circle, some_of
from p2pfountain.wire.session import Address

log = logging.getLogger("p2pfountain")
T = TypeVar("T")
_INTERVAL = 0.1


class Errand:
    def __init__(self, driver: Driver, secret: bytes, timeout: float) -> None:
        self._driver, self._timeout = driver, timeout
        self.crew = Crew(trio.current_time(), driver.host)
        self.circle = Circle(self.crew, secret)

    async def resolve(self, texts: Iterable[str]) -> dict[str, list[Address]]:
        """A name that cannot be found stands for no address, like a node that is down. Not all may fail."""
        found: dict[str, list[Address]] = {text: [] for text in texts}
        failures: dict[str, InputError] = {}

        async def look_up(text: str) -> None:
            try:
                found[text] = await resolve_source(self._driver.udp, text)
            except InputError as error:
                failures[text] = error

        for text in found:
            split_peer(text)
        async with trio.open_nursery() as nursery:
            for text in found:
                nursery.start_soon(look_up, text)
        for text in filter(failures.__contains__, found):
            if len(failures) == len(found):
                raise failures[text]
            log.warning("%s", failures[text])
        return found

    async def run(
        self,
        task: Coroutine[Any, Any, T],
        tick: Callable[[], bool | None] = lambda: None,
        complaint: Callable[[], FountainError] | None = None,
    ) -> T:
        """`tick` is called ten times a second. While it returns True, the time does not count."""
        ended, promise = trio.Event(), self.crew.start(task)
        promise.then(ended.set)
        self._driver.wake()
        best, moved_at = 0, trio.current_time()
        while not ended.is_set():
            now, advance = trio.current_time(), self.circle.advance
            if tick() or advance > best or self.crew.working or (not complaint and self.circle.calling):
                best, moved_at = advance, now
            elif now - moved_at >= self._timeout:
                raise complaint() if complaint else self._stalled()
            with trio.move_on_after(_INTERVAL):
                await ended.wait()
        return promise.result()

    def _stalled(self) -> NoProgressError:
        owing = some_of([str(node) for node in self.circle.met if node.load])
        return NoProgressError(
            f"no progress for {self._timeout:g} s: waiting for {owing}. Check there, or raise --timeout."
        )


@contextlib.asynccontextmanager
async def errand(
    driver: Driver, secret: bytes, timeout: float, abort: Callable[[], None] = lambda: None
) -> AsyncIterator[Errand]:
    """At the end, `abort` is called, and then the errand's running jobs are waited for."""
    started = Errand(driver, secret, timeout)
    try:
        yield started
    finally:
        started.crew.close()
        started.circle.close()
        driver.wake()
        abort()
        await driver.drain(started.crew)
