"""The same port at each run, with no state, so that a channel's members find each other after a restart."""

import contextlib
import os
from collections.abc import Sequence

from p2pfountain.errors import InputError
from p2pfountain.formats.address import split_address
from p2pfountain.formats.link import Link
from p2pfountain.formats.manifest import digest
from p2pfountain.node.driver import NETWORK, Network
from p2pfountain.node.sockets.udp import Udp

# Below the ports that systems hand out by themselves, and those of Kubernetes' services.
_PORTS = range(20000, 30000)
_CANDIDATES = 4


class _PreferredPorts(Network):
    """Where any port will do, takes the first of `ports` that is free."""

    def __init__(self, ports: Sequence[int]) -> None:
        self._ports = ports

    def open(self, host: str, port: int) -> Udp:
        for preferred in () if port else self._ports:
            with contextlib.suppress(InputError):
                return super().open(host, preferred)
        return super().open(host, port)


def _derived(secret: bytes) -> list[int]:
    hashed = digest(b"channel port" + secret)
    return [
        _PORTS[int.from_bytes(hashed[4 * n : 4 * n + 4], "little") % len(_PORTS)] for n in range(_CANDIDATES)
    ]


def prefer_publishers_port(link: Link) -> None:
    """Have the nodes that this task opens take the port that the channel's link names, or will name."""
    NETWORK.set(_PreferredPorts([*(split_address(peer)[1] for peer in link.peers[:1]), *_derived(link.id)]))


def prefer_followers_port(link: Link, path: str | os.PathLike[str]) -> None:
    """The same for a port that depends on the channel, and on the path that it is followed to."""
    NETWORK.set(_PreferredPorts(_derived(link.id + os.fsencode(path))))
