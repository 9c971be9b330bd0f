"""Which of a machine's addresses go into a link, and how it joins a multicast group, on made-up machines."""

import socket
from ipaddress import ip_interface
from types import SimpleNamespace
from unittest.mock import MagicMock

import ifaddr
import psutil
import pytest

from p2pfountain.node.sockets import interfaces, multicast
from p2pfountain.node.sockets.addresses import own_addresses

WILDCARD = SimpleNamespace(wildcard=True, address=("::", 7), reaches=lambda address: True)
BRIDGES = {f"br-{n}": [f"172.{17 + n}.0.1"] for n in range(8)}


@pytest.fixture
def hints(monkeypatch):
    def on(machine, down=(), default=()):
        adapters = [
            ifaddr.Adapter(
                name, name, [ifaddr.IP((ip, 0, 0) if ":" in ip else ip, 24, name) for ip in ips], n
            )
            for n, (name, ips) in enumerate({"lo": ["127.0.0.1", "::1"], **machine}.items(), 1)
        ]
        states = {name: SimpleNamespace(isup=name not in down) for name in machine}
        monkeypatch.setattr(ifaddr, "get_adapters", lambda: adapters)
        monkeypatch.setattr(psutil, "net_if_stats", lambda: states)
        monkeypatch.setattr(interfaces, "_has_carrier", lambda name: False)
        monkeypatch.setattr(interfaces, "default_sources", lambda: set(default))
        return [hint.removesuffix(":7") for hint in own_addresses(WILDCARD)]

    return on


def test_each_default_route_comes_first_and_bridges_last(hints):
    machine = BRIDGES | {"eth1": ["10.0.1.1"], "eth0": ["10.0.0.1", "fd00::1", "fe80::1"]}
    found = hints(machine, default=["10.0.0.1", "fd00::1"])
    assert found == ["10.0.0.1", "[fd00::1]", "10.0.1.1", "172.17.0.1", "172.18.0.1", "172.19.0.1"]
    assert hints(machine)[:2] == ["10.0.1.1", "10.0.0.1"]


def test_an_interface_that_is_down_is_never_named(hints):
    assert hints(BRIDGES | {"eth0": ["10.0.0.1"]}, down=BRIDGES) == ["10.0.0.1"]
    assert hints(BRIDGES | {"eth0": ["fe80::1"]}, down=BRIDGES) == ["[fe80::1]"]
    assert hints(BRIDGES, down=BRIDGES, default=["172.17.0.1"]) == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("group", "family", "level"),
    [("224.0.0.251", socket.AF_INET, socket.IPPROTO_IP), ("ff02::fb", socket.AF_INET6, socket.IPPROTO_IPV6)],
)
def test_on_macos_a_multicast_socket_has_one_family(monkeypatch, group, family, level):
    maker = MagicMock()
    monkeypatch.setattr(multicast, "socket", SimpleNamespace(**vars(socket) | {"socket": maker}))
    monkeypatch.setattr(multicast, "sys", SimpleNamespace(platform="darwin"))
    ips = ip_interface("10.0.0.1/24"), ip_interface("fe80::1/64")
    sock, _ = multicast.join((group, 5353), interfaces.Interface("en0", 4, ips))
    options = [call.args for call in sock.setsockopt.call_args_list]
    maker.assert_called_once_with(family, socket.SOCK_DGRAM)
    sock.bind.assert_called_once_with(("", 5353))
    assert {option[0] for option in options} == {socket.SOL_SOCKET, level}
    assert family == socket.AF_INET or (level, socket.IPV6_V6ONLY, 1) in options
