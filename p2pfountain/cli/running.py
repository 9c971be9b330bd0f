"""Runs a command that transfers: on trio, with warnings shown and signals turned into a clean stop."""

import gc
import logging
import os
import signal
from collections.abc import Awaitable, Callable

import trio

from p2pfountain import kernels
from p2pfountain.cli.exits import Terminated, termination_signals
from p2pfountain.cli.output import note

_COLLECT_AFTER = 20_000  # objects


class _Warnings(logging.Handler):
    # Not a StreamHandler: a progress bar swaps sys.stderr while it runs, to keep lines above itself.
    def emit(self, record: logging.LogRecord) -> None:
        note(f"{record.levelname.lower()}: {record.getMessage()}")


def run(work: Callable[[], Awaitable[None]], handler: logging.Handler | None = None) -> None:
    """Run `work` to its end, or cancel it and raise KeyboardInterrupt or Terminated."""
    logger = logging.getLogger("p2pfountain")
    logger.addHandler(handler or _Warnings())
    if not kernels.compiled():
        logger.warning("running on the slow path, without the C kernels. %s", _slow_path_remedy())
    gc.freeze()
    gc.set_threshold(_COLLECT_AFTER)
    received = trio.run(_until_signal, work)
    if received is not None:
        raise KeyboardInterrupt if received == signal.SIGINT else Terminated


def _slow_path_remedy() -> str:
    if os.environ.get("P2PFOUNTAIN_NO_C"):
        return "Unset P2PFOUNTAIN_NO_C to use them."
    return "Install a C compiler and Python's headers, then reinstall p2pfountain with pip's --no-cache-dir."


async def _until_signal(work: Callable[[], Awaitable[None]]) -> int | None:
    """Run `work`, and return the signal that cancelled it, or None.

    Cancellation, unlike an exception from a signal handler, never interrupts a write.
    """
    received = None

    async def watch(task_status: trio.TaskStatus[None]) -> None:
        nonlocal received
        # The usual handlers are back after the first signal, so a second one cuts a slow stop short.
        with trio.open_signal_receiver(signal.SIGINT, *termination_signals()) as signals:
            task_status.started()
            received = await anext(signals)
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        await nursery.start(watch)
        await work()
        nursery.cancel_scope.cancel()
    return received
