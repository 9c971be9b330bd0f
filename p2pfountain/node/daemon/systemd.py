"""Telling systemd how the node is, as in sd_notify(3). Without systemd nothing happens."""

import os
import socket
import time

import trio

from p2pfountain.formats.text import cause_of
from p2pfountain.node.daemon.logs import log


def notify(*lines: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(1.0)
            sock.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify systemd: %s. Check NOTIFY_SOCKET.", cause_of(error))


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


async def feed_watchdog() -> None:
    """It runs on the loop that serves peers, so it stops if that is stuck."""
    interval, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if interval.isdecimal() and int(interval) and os.environ.get("WATCHDOG_PID", own) == own:
        while True:
            notify("WATCHDOG=1")
            await trio.sleep(int(interval) / 2e6)
