"""A socket for one multicast group, on one interface and in one family.

A socket for each keeps clear of the limit on one socket's memberships (20 on Linux), and needs no packet
information, which Windows cannot give to Python, to tell which interface a datagram came by. None is
dual-stack, since macOS takes no IPv4 multicast options on an IPv6 socket.
"""

import contextlib
import socket
import struct
import sys
from typing import Any

from p2pfountain.formats.address import Address
from p2pfountain.node.sockets.interfaces import Interface

_IP_MULTICAST_ALL = 49  # Linux's
_HOPS = 255  # by which a receiver can tell that no router has passed it on


def join(group: Address, interface: Interface) -> tuple[socket.socket, tuple[Any, ...]]:
    """A socket that hears `group` on `interface` alone, and the address by which it sends there.

    Other programs may use the same port, and hear what it sends.
    """
    family = socket.AF_INET6 if ":" in group[0] else socket.AF_INET
    target = (*group, 0, interface.number) if family == socket.AF_INET6 else group
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if sys.platform != "win32":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        # Bound to the group, it takes no unicast from the system's own responder, and an IPv6 socket is tied
        # to the interface. Only Linux both allows that and still sends from the interface's address.
        sock.bind(target if sys.platform == "linux" else ("", group[1]))
        (_join_ipv6 if family == socket.AF_INET6 else _join_ipv4)(sock, group[0], interface)
        sock.setblocking(False)
        on_failure.pop_all()
    return sock, target


def _join_ipv4(sock: socket.socket, group: str, interface: Interface) -> None:
    local = next(ip.ip.packed for ip in interface.ips if ip.version == 4)
    membership, sender = socket.inet_aton(group) + local, local
    if sys.platform == "linux":
        # Or it would hear the group on every interface where any socket has joined it.
        sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        # An `ip_mreqn`, since several interfaces may have the same address.
        membership = sender = membership + struct.pack("i", interface.number)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, sender)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, struct.pack("B", _HOPS))


def _join_ipv6(sock: socket.socket, group: str, interface: Interface) -> None:
    number = struct.pack("I", interface.number)
    membership = socket.inet_pton(socket.AF_INET6, group) + number
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, number)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, _HOPS)
