"""This machine's network interfaces, and which of their addresses others are likeliest to reach."""

import contextlib
import os
import socket
import struct
import sys
from array import array
from collections.abc import Iterable
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import NamedTuple

Ip = IPv4Interface | IPv6Interface  # an address with its subnet

# Reserved for documentation (RFC 5737 and 3849), so only a default route leads there.
_FAR_AWAY = {socket.AF_INET: "203.0.113.1", socket.AF_INET6: "2001:db8:ffff:ffff::1"}
_IPV6_ADDR_PREFERENCES, _IPV6_PREFER_SRC_PUBLIC = 72, 2  # Linux's numbers for RFC 5014
_SIOCETHTOOL, _ETHTOOL_GLINK = 0x8946, 0xA
# How the names of bridges begin. Most lead only to containers and virtual machines on this host.
_BRIDGES = ("br", "cni", "docker", "lxcbr", "lxdbr", "podman", "vboxnet", "vEthernet", "virbr", "vmnet")


class Interface(NamedTuple):
    name: str
    number: int  # its index, which is the zone of its link-local addresses
    ips: tuple[Ip, ...]


def live_interfaces() -> list[Interface]:
    """The interfaces that are up and have a carrier. The default routes' come first, and bridges last."""
    import ifaddr

    down, by_name = _down(), dict[str, Interface]()
    for adapter in ifaddr.get_adapters():
        for entry in adapter.ips:
            # Linux lists an address with a label, such as eth0:1, as if that were an interface.
            name = entry.nice_name.partition(":")[0] if sys.platform == "linux" else entry.nice_name
            if name not in down:
                host = entry.ip if isinstance(entry.ip, str) else entry.ip[0]
                known = by_name.get(name, Interface(name, adapter.index or 0, ()))
                by_name[name] = known._replace(ips=(*known.ips, ip_interface((host, entry.network_prefix))))
    sources = default_sources()
    return sorted(
        by_name.values(),
        key=lambda one: (sources.isdisjoint(str(ip.ip) for ip in one.ips), one.name.startswith(_BRIDGES)),
    )


def _down() -> set[str]:
    import psutil

    try:
        idle = [name for name, state in psutil.net_if_stats().items() if not state.isup]
    except OSError:  # A sandbox may hide /proc/net, or refuse the calls.
        return set()
    return {name for name in idle if not _has_carrier(name)}


def _has_carrier(name: str) -> bool:
    """Ask the driver. Linux marks an interface as running up to a second after its carrier has come."""
    if sys.platform != "linux":
        return False
    import fcntl

    value = array("I", [_ETHTOOL_GLINK, 0])
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as asker:
        fcntl.ioctl(asker, _SIOCETHTOOL, struct.pack("16sP24x", os.fsencode(name), value.buffer_info()[0]))
    return bool(value[1])


def default_sources() -> set[str]:
    """The address that each family's default route sends from."""
    sources = set()
    for family, far_away in _FAR_AWAY.items():
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as asker:
            if family == socket.AF_INET6 and sys.platform == "linux":
                # A temporary address would be gone in days, and the link with it.
                with contextlib.suppress(OSError):
                    asker.setsockopt(socket.IPPROTO_IPV6, _IPV6_ADDR_PREFERENCES, _IPV6_PREFER_SRC_PUBLIC)
            asker.connect((far_away, 9))  # This only looks the route up.
            sources.add(asker.getsockname()[0].partition("%")[0])
    return sources


def likeliest(ips: Iterable[Ip]) -> list[str]:
    """Those of `ips` that another machine may reach: the default routes' first, then IPv4, then public."""
    reachable = [ip.ip for ip in ips if not ip.ip.is_loopback]
    # Two machines joined by a bare cable have only link-local addresses.
    usable = [ip for ip in reachable if not ip.is_link_local] or reachable
    sources = default_sources()
    usable.sort(key=lambda ip: (str(ip) not in sources, ip.version, not ip.is_global))
    return list(dict.fromkeys(map(str, usable)))
