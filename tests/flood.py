"""Datagrams from a sender without the link, who may have seen the share's selector go by."""

import itertools
import os
import socket
import time
from pathlib import Path
from random import Random

from p2pfountain.formats.link import Link
from p2pfountain.wire.handshake.hello import HELLO, ShareKeys

BURST = 100  # fits a socket buffer of the default size


def junk(random, selector):
    kind, size = random.randrange(7), random.choice([0, 1, 7, 8, 40, 411, 1231, 1232, 1232, 1400])
    start = (
        bytes([kind]) + random.randbytes(3) + (selector if kind == HELLO and random.random() < 0.5 else b"")
    )
    return (start + random.randbytes(size))[:size]


def resident_mib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def socket_state(port):
    """The bytes waiting at a loopback port, and how many datagrams the kernel has dropped there."""
    for line in Path("/proc/net/udp").read_text().splitlines():
        if (fields := line.split())[1] == f"0100007F:{port:04X}":
            return int(fields[4].partition(":")[2], 16), int(fields[-1])
    raise AssertionError("the peer has closed its socket")


def flood(link, ports, count):
    """Send `count` datagrams to each port of loopback, as fast as they are read. Returns the replies."""
    random, selector, replies = Random(count), ShareKeys.of(Link.parse(link).id).selector, 0
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        for _ in range(count // BURST):
            for datagram, port in itertools.product([junk(random, selector) for _ in range(BURST)], ports):
                sock.sendto(datagram, ("127.0.0.1", port))
            # What the kernel drops would test nothing.
            while any(socket_state(port)[0] > 100_000 for port in ports):
                time.sleep(0.0005)
        try:
            while sock.recv(2000, socket.MSG_DONTWAIT):
                replies += 1
        except BlockingIOError:
            pass
    return replies


def port_of(pid):
    """The port of a process's one UDP socket on loopback."""
    sockets = {os.path.basename(os.path.realpath(path)) for path in Path(f"/proc/{pid}/fd").iterdir()}
    rows = map(str.split, Path("/proc/net/udp").read_text().splitlines())
    (address,) = [row[1] for row in rows if f"socket:[{row[9]}]" in sockets and row[1].startswith("0100007F")]
    return int(address[-4:], 16)
