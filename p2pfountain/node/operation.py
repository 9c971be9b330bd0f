"""Running one storage operation on a driver, and giving up when it makes no progress."""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, TypeVar

import trio

from p2pfountain.errors import FountainError, InputError, NoProgressError
from p2pfountain.formats.address import Address
from p2pfountain.node.driver import Driver
from p2pfountain.node.sockets.addresses import resolve_source, split_peer
from p2pfountain.runtime.tasks import TaskRunner
from p2pfountain.runtime.watchdog import Watchdog
from p2pfountain.storage.rpc.pool import ConnectionPool, some_of

log = logging.getLogger("p2pfountain")
T = TypeVar("T")
_INTERVAL = 0.1


class Operation:
    """The task runner and the connection pool of one operation."""

    def __init__(self, driver: Driver, secret: bytes, timeout: float) -> None:
        self._driver, self._timeout = driver, timeout
        self.tasks = TaskRunner(trio.current_time(), driver.host.runtime, driver.host.random)
        self.pool = ConnectionPool(driver.host.endpoint, self.tasks, secret)

    async def resolve(self, texts: Iterable[str]) -> dict[str, list[Address]]:
        """The addresses for each name.

        A name that cannot be found has none, like a node that is down. If none can be found, that is an
        error.
        """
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
        stall_error: Callable[[], FountainError] | None = None,
    ) -> T:
        """Run `task` until it ends or stalls. A stall raises what `stall_error` returns, if given.

        `tick` is called ten times a second. While it returns True, the time does not count.
        """
        ended, promise = trio.Event(), self.tasks.start(task)
        promise.then(ended.set)
        self._driver.wake()
        watchdog = Watchdog(trio.current_time())
        while not ended.is_set():
            busy = bool(tick() or self.tasks.working or (not stall_error and self.pool.calling))
            stalled = watchdog.stalled_for(trio.current_time(), self.pool.progress, busy)
            if stalled and stalled >= self._timeout:
                raise stall_error() if stall_error else self._stalled()
            with trio.move_on_after(_INTERVAL):
                await ended.wait()
        return promise.result()

    def _stalled(self) -> NoProgressError:
        awaited = some_of([str(node) for node in self.pool.remotes if node.load])
        return NoProgressError(
            f"no progress for {self._timeout:g} s: waiting for {awaited}. Check there, or raise --timeout."
        )


@contextlib.asynccontextmanager
async def open_operation(
    driver: Driver, secret: bytes, timeout: float, abort: Callable[[], None] = lambda: None
) -> AsyncIterator[Operation]:
    """An operation under `secret`. At the end `abort` is called, and running jobs are waited for."""
    started = Operation(driver, secret, timeout)
    try:
        yield started
    finally:
        started.tasks.close()
        started.pool.close()
        driver.wake()
        abort()
        await driver.drain(started.tasks.scope)
