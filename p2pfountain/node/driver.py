"""Runs a swarm host on trio: one task for the socket and the timers, and worker threads for its jobs."""

import math
import os
import socket
import sys
from contextvars import ContextVar
from functools import partial
from typing import Any

import trio

from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.node.sockets.udp import Udp, bind
from p2pfountain.runtime.jobs import Job
from p2pfountain.runtime.scope import Scope
from p2pfountain.swarm.host import Host
from p2pfountain.wire.carrier import Carrier

# Two at least, so that one can code while the other waits for the disk. Six keep up with the event loop.
WORKERS = max(2, min(os.cpu_count() or 2, 6))
_SHORTEST_DELAY = 0.001
_TIMER_ROUNDING = 0.0005  # epoll rounds up to a millisecond


def adopt(sock: socket.socket) -> Udp:
    if sys.platform == "linux" and not os.environ.get("P2PFOUNTAIN_PORTABLE"):
        from p2pfountain.node.sockets.udp_linux import LinuxUdp

        return LinuxUdp(sock)
    return Udp(sock)


class Driver:
    """Moves a host's packets, keeps its timers and runs its jobs.

    It waits on the UDP socket alone. Any other carrier calls `wake` when it has something to be received.
    """

    def __init__(self, host: Host, udp: Udp) -> None:
        self.host, self.udp = host, udp
        self.carriers: dict[str, Carrier] = {udp.name: udp}
        self._threads = trio.CapacityLimiter(math.inf)  # The job pool is the limit.
        self._quiet = udp.capacity * PACKET_SIZE // 4
        self._sleep = trio.CancelScope()
        self._job_ended = trio.Event()

    def wake(self) -> None:
        """Call after changing the host from another task."""
        self._sleep.cancel()

    async def run(self) -> None:
        endpoint, clock = self.host.endpoint, trio.current_time
        async with trio.open_nursery() as nursery:
            while True:
                received = self.receive()
                self.flush()
                self._start_jobs(nursery)
                now, deadline, delay = clock(), self.deadline(), endpoint.coalescing_delay
                if deadline <= now:
                    await trio.lowlevel.checkpoint()
                    continue
                # Each waking costs as much as dozens of datagrams. But a busy socket could overflow.
                if delay >= _SHORTEST_DELAY and received < self._quiet:
                    if received:
                        await trio.sleep_until(now + delay - _TIMER_ROUNDING)
                        endpoint.on_late(clock() - now - delay)
                        continue
                    deadline = max(deadline, now + delay / 2)
                with trio.CancelScope(deadline=deadline) as self._sleep:
                    await trio.lowlevel.wait_readable(self.udp.socket)

    def receive(self) -> int:
        """Handle what has arrived, and say how many bytes it was."""
        received, clock = 0, trio.lowlevel.current_clock().current_time
        for carrier in self.carriers.values():
            for route, datagrams in carrier.receive():
                self.host.handle(clock(), route, datagrams)
                received += len(datagrams)
        return received

    def deadline(self) -> float:
        return self.host.deadline()

    def flush(self) -> None:
        for route, data in self.host.poll(trio.current_time()):
            if carrier := self.carriers.get(route.carrier):
                carrier.send(route, data)

    def _start_jobs(self, nursery: trio.Nursery) -> None:
        while job := self.host.runtime.jobs.take():
            nursery.start_soon(self._work, job, nursery)

    async def _work(self, job: Job[Any], nursery: trio.Nursery) -> None:
        try:
            conclude = await trio.to_thread.run_sync(job.run, limiter=self._threads)
        except RuntimeError as error:  # The system has no thread to give.
            conclude = partial(_fail, job, error)
        finally:
            self.host.runtime.jobs.release(job)
            self._job_ended.set()
            self._job_ended = trio.Event()
        conclude(trio.current_time())
        self._start_jobs(nursery)
        self.wake()

    async def drain(self, scope: Scope) -> None:
        """Wait for the running jobs of a closed scope, so that its files can be closed."""
        with trio.CancelScope(shield=True):
            while scope.is_working:
                await self._job_ended.wait()


def _fail(job: Job[Any], error: Exception, now: float) -> None:
    job.failed(now, error)


class Network:
    """How a node gets its socket and its driver. The local cluster puts an imperfect link in between."""

    def open(self, host: str, port: int) -> Udp:
        return adopt(bind(host, port))

    def drive(self, host: Host, udp: Udp) -> Driver:
        return Driver(host, udp)


NETWORK: ContextVar[Network] = ContextVar("network")
