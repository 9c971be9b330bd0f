"""Runs a swarm host on trio: one task for the socket and the timers, and worker threads for its jobs."""

import os
import socket
import sys
from collections import Counter
from contextvars import ContextVar
from typing import Any

import trio

from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.node.sockets.udp import Udp, bind
from p2pfountain.runtime.jobs import Job
from p2pfountain.swarm.host import Host

_MOST_WORKERS = 6
_SHORTEST_NAP = 0.001
_TIMER_ROUNDING = 0.0005  # epoll rounds up to a millisecond


def adopt(sock: socket.socket) -> Udp:
    if sys.platform == "linux" and not os.environ.get("P2PFOUNTAIN_PORTABLE"):
        from p2pfountain.node.sockets.udp_linux import LinuxUdp

        return LinuxUdp(sock)
    return Udp(sock)


class Driver:
    def __init__(self, host: Host, udp: Udp) -> None:
        self.host, self.udp = host, udp
        self._workers = trio.CapacityLimiter(max(2, min(os.cpu_count() or 2, _MOST_WORKERS)))
        self._quiet = udp.capacity * PACKET_SIZE // 4
        self._sleep = trio.CancelScope()
        self._running: Counter[object] = Counter()
        self._job_ended = trio.Event()

    def wake(self) -> None:
        """Call after changing the host from another task."""
        self._sleep.cancel()

    async def run(self) -> None:
        host, udp, clock = self.host, self.udp, trio.current_time
        async with trio.open_nursery() as nursery:
            while True:
                received = self.receive()
                self.flush()
                while host.jobs:
                    job = host.jobs.popleft()
                    self._running[job.owner] += 1
                    nursery.start_soon(self._work, job)
                now, deadline, nap = clock(), self.deadline(), host.endpoint.nap
                if deadline <= now:
                    await trio.lowlevel.checkpoint()
                    continue
                # Each waking costs as much as dozens of datagrams. But a busy socket could overflow.
                if nap >= _SHORTEST_NAP and received < self._quiet:
                    if received:
                        await trio.sleep_until(now + nap - _TIMER_ROUNDING)
                        host.endpoint.on_late(clock() - now - nap)
                        continue
                    deadline = max(deadline, now + nap / 2)
                with trio.CancelScope(deadline=deadline) as self._sleep:
                    await trio.lowlevel.wait_readable(udp.socket)

    def receive(self) -> int:
        """Handle what has arrived, and say how many bytes it was."""
        received, clock = 0, trio.lowlevel.current_clock().current_time
        for route, datagrams in self.udp.receive():
            self.host.handle(clock(), route, datagrams)
            received += len(datagrams)
        return received

    def deadline(self) -> float:
        return self.host.deadline()

    def flush(self) -> None:
        for route, data in self.host.poll(trio.current_time()):
            self.udp.send(route, data)

    async def _work(self, job: Job[Any]) -> None:
        try:
            conclude = await trio.to_thread.run_sync(job.run, limiter=self._workers)
            conclude(trio.current_time())
        finally:
            self._running -= Counter([job.owner])
            self._job_ended.set()
            self._job_ended = trio.Event()
            self.wake()

    async def drain(self, owner: object) -> None:
        """Drop `owner`'s waiting jobs and outwait its running ones, so that its files can be closed."""
        for job in [job for job in self.host.jobs if job.owner is owner]:
            self.host.jobs.remove(job)
        with trio.CancelScope(shield=True):
            while self._running[owner]:
                await self._job_ended.wait()


class Network:
    """How a node gets its socket and its driver. The local cluster puts an imperfect link in between."""

    def open(self, host: str, port: int) -> Udp:
        return adopt(bind(host, port))

    def drive(self, host: Host, udp: Udp) -> Driver:
        return Driver(host, udp)


NETWORK: ContextVar[Network] = ContextVar("network")
