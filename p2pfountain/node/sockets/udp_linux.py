"""The UDP socket on Linux: many datagrams a call, and answers from the address that was contacted."""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from p2pfountain import kernels
from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.node.sockets.udp import Udp, from_socket, to_socket
from p2pfountain.wire.carrier import Route

_UDP_SEGMENT, _UDP_GRO, _IP_PKTINFO = 103, 104, 8
_SEGMENTS = (socket.IPPROTO_UDP, _UDP_SEGMENT, PACKET_SIZE.to_bytes(2, sys.byteorder))
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)
_NO_SUCH_SOURCE = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL)
_ANCILLARY_SPACE = 96
_MOST_SEGMENTS = 52 * PACKET_SIZE  # that one call may send
_DRAINS = 4  # then acknowledgements and timers get their turn
_native: Any = kernels.load("_datagrams")


@lru_cache(maxsize=4096)
def _route(source: bytes, local: bytes) -> Route:
    """`source` is a `sockaddr_in` or a `sockaddr_in6`."""
    port = int.from_bytes(source[2:4], "big")
    if int.from_bytes(source[:2], sys.byteorder) == socket.AF_INET:
        return Route((socket.inet_ntoa(source[4:8]), port), local)
    host, zone = socket.inet_ntop(socket.AF_INET6, source[8:24]), int.from_bytes(source[24:], sys.byteorder)
    return Route(from_socket((host, port, 0, zone)), local)


class LinuxUdp(Udp):
    def __init__(self, sock: socket.socket) -> None:
        super().__init__(sock)
        self.offload = False
        if not os.environ.get("P2PFOUNTAIN_NO_OFFLOAD"):
            with contextlib.suppress(OSError):
                # A kernel that knows no UDP_SEGMENT would ignore it, and send one huge datagram.
                sock.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
                self.offload = True
                sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        if self.family == socket.AF_INET6:
            self._pktinfo, report = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO), socket.IPV6_RECVPKTINFO
        else:
            self._pktinfo, report = (socket.IPPROTO_IP, _IP_PKTINFO), _IP_PKTINFO
        if self.wildcard:
            sock.setsockopt(self._pktinfo[0], report, 1)

    def _read(self, into: memoryview) -> tuple[int, int, tuple[Any, ...], bytes]:
        size, ancillary, _, source = self.socket.recvmsg_into((into,), _ANCILLARY_SPACE)
        each, local = size, b""
        for level, _, data in ancillary:
            # The interface is left as zero, so that the routing table picks the way back.
            if level == socket.IPPROTO_UDP:
                each = int.from_bytes(data, sys.byteorder)
            elif level == socket.IPPROTO_IPV6:
                local = data[:16] + bytes(4)
            else:
                local = bytes(4) + data[4:]
        return size, each, source, local

    def receive(self) -> Iterator[tuple[Route, memoryview]]:
        return self._drain() if _native else super().receive()

    def _drain(self) -> Iterator[tuple[Route, memoryview]]:
        buffer = self._buffer
        for _ in range(_DRAINS):
            batches, emptied = _native.drain(self.socket.fileno(), buffer)
            for source, local, start, end, each in batches:
                route = _route(source, local)
                if each == PACKET_SIZE:
                    yield route, buffer[start:end]
                else:
                    for at in range(start, end, each):
                        yield route, buffer[at : min(at + each, end)]
            if emptied:
                return

    def send(self, route: Route, data: bytes | memoryview) -> None:
        for at in range(0, len(data), _MOST_SEGMENTS):
            self._send(route, data[at : at + _MOST_SEGMENTS])

    def _send(self, route: Route, data: bytes | memoryview) -> None:
        address = to_socket(route.address, self.family)
        origin = [(*self._pktinfo, route.local)] if route.local else []
        batch = len(data) > PACKET_SIZE
        try:
            if batch and self.offload:
                try:
                    self.socket.sendmsg((data,), [_SEGMENTS, *origin], 0, address)
                    return
                except OSError as error:
                    if error.errno not in _NO_OFFLOAD:
                        raise
            for at in range(0, len(data), PACKET_SIZE):
                self.socket.sendmsg((data[at : at + PACKET_SIZE],), origin, 0, address)
        except OSError as error:
            if origin and error.errno in _NO_SUCH_SOURCE:
                # The address that was contacted is no longer ours. The peer will follow us to another.
                self._send(Route(route.address), data)
            return
        if batch:
            # The same packets went out one by one, so it was the offload that failed, not the route.
            self.offload = False
