"""The UDP socket's slower paths, and segmentation offload, on loopback."""

import contextlib
import errno
import select
import socket
import sys
from random import Random
from types import SimpleNamespace

import pytest
import trio.testing
from kernels.engines import NATIVE, End

from p2pfountain import Node, kernels
from p2pfountain.kernels.packets import MOST_BLOCKS, PACKET_SIZE, packet_size, split
from p2pfountain.kernels.sizes import BLOCK_SIZE
from p2pfountain.node import driver
from p2pfountain.node.sockets import udp_linux
from p2pfountain.node.sockets.udp import Udp, bind
from p2pfountain.node.sockets.udp_linux import LinuxUdp
from p2pfountain.wire.carrier import Route

SO_NO_CHECK = 11
DATA = Random(6).randbytes(3_000_000)
linux = pytest.mark.skipif(sys.platform != "linux", reason="offload and the pump are Linux's")


@pytest.fixture
def transfer(tmp_path, monkeypatch):
    """Copies a file over sockets that `adopt` makes, and returns the seeder's and the fetcher's."""

    async def run(adopt):
        udps = []
        monkeypatch.setattr(driver, "adopt", lambda sock: udps.append(adopt(sock)) or udps[-1])
        (tmp_path / "original").write_bytes(DATA)
        async with Node("127.0.0.1:0") as seeder, Node("127.0.0.1:0") as fetcher:
            share = await seeder.seed(tmp_path / "original")
            await fetcher.fetch(share.link, tmp_path / "copy", timeout=20)
        assert (tmp_path / "copy").read_bytes() == DATA
        return udps

    monkeypatch.delenv("P2PFOUNTAIN_NO_OFFLOAD", raising=False)
    return run


@linux
async def test_no_offload_and_default_buffers(transfer, monkeypatch):
    monkeypatch.setenv("P2PFOUNTAIN_NO_OFFLOAD", "1")
    monkeypatch.setenv("P2PFOUNTAIN_SOCKET_BUFFER", "106496")

    def adopt(sock):
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            assert sock.getsockopt(socket.SOL_SOCKET, option) == 212_992
        return LinuxUdp(sock)

    assert [udp.offload for udp in await transfer(adopt)] == [False, False]


async def test_the_portable_socket(transfer):
    assert [type(udp) for udp in await transfer(Udp)] == [Udp, Udp]


@linux
@pytest.mark.skipif(not kernels.compiled(), reason="the C kernels are not built")
async def test_the_pump_runs_for_as_long_as_its_node():
    async with Node("127.0.0.1:0") as node:
        await trio.testing.wait_all_tasks_blocked()
        running = node._driver
        assert running.pump is not None
    assert running.pump is None


@pytest.fixture
def sockets(monkeypatch):
    """A sender and two receivers. A receiver gets a batch in one piece only if it was sent with offload."""
    monkeypatch.delenv("P2PFOUNTAIN_NO_OFFLOAD", raising=False)
    with contextlib.ExitStack() as stack:
        yield [LinuxUdp(stack.enter_context(bind("127.0.0.1", 0))) for _ in range(3)]


def reads(receiver):
    """How many it takes for a batch of four packets."""
    sizes = []
    while sum(sizes) < 4 * PACKET_SIZE:
        assert select.select([receiver.socket], [], [], 20)[0]
        sizes.append(len(receiver.socket.recv(1 << 16)))
    return len(sizes)


@linux
@pytest.mark.parametrize("code", [errno.EIO, errno.EINVAL, errno.EMSGSIZE], ids=errno.errorcode.get)
def test_a_route_that_refuses_offload_loses_it_alone_and_for_a_while(sockets, monkeypatch, code):
    sender, one, other = sockets
    refusing, now = [one.address], 0.0

    def sendmsg(buffers, ancillary, flags, address, real=sender.socket):
        if ancillary and address in refusing:
            refusing.clear()
            raise OSError(code, "offload failed")
        return real.sendmsg(buffers, ancillary, flags, address)

    def send(receiver):
        sender.send(Route(receiver.address), bytes(4 * PACKET_SIZE))
        return reads(receiver)

    sender.socket = SimpleNamespace(sendmsg=sendmsg)
    monkeypatch.setattr(udp_linux, "time", SimpleNamespace(monotonic=lambda: now))
    assert [send(one), send(one), send(other)] == [4, 4, 1]
    now = udp_linux.OFFLOAD_RETRY
    assert send(one) == 1


@linux
@pytest.mark.skipif(not NATIVE, reason="the C kernels are not built")
@pytest.mark.parametrize(("retry", "later"), [(3600.0, 4), (0.0, 1)])
def test_the_pump_too_keeps_offload_by_route(sockets, retry, later):
    sender, one, other = sockets
    end = End(NATIVE)

    def send(receiver):
        end.engine.route(9, sender._origin_of(Route(receiver.address)))
        end.queue(bytes(4 * BLOCK_SIZE))
        end.engine.flush()
        return reads(receiver)

    end.engine.start(sender.socket.fileno(), True, 0.0, retry, 0)
    try:
        sender.socket.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # Offload needs checksums.
        assert send(one) == 4
        sender.socket.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 0)
        assert [send(other), send(one)] == [1, later]
    finally:
        end.engine.stop()


@linux
def test_loopback_takes_the_largest_packets_but_not_without_offload(sockets):
    sender, receiver, _ = sockets
    assert sender.most_blocks(Route(receiver.address)) == MOST_BLOCKS
    sender.offload = False
    assert sender.most_blocks(Route(receiver.address)) == 1


def packets(data):
    return list(map(bytes, split(data)))


def datagram(random, size):
    """Its first byte says how large it is, truly or not, but never that it is shorter."""
    least = min(max(-(-(size - PACKET_SIZE) // BLOCK_SIZE), 0), 15)
    return (bytes([random.choice([least, least, 15]) << 4]) + random.randbytes(size))[:size]


def send_one(random, sender, address):
    """Sends a datagram or a batch, and returns the packets that should come of it."""
    kind = random.choice(["single", "single", "batch", "segments"])
    if kind == "batch":
        blocks = random.choice([1, 1, 3]) if sender.offload else 1
        data = (bytes([(blocks - 1) << 4]) + random.randbytes(packet_size(blocks) - 1)) * random.randint(2, 6)
        data += data[: random.choice([0, 0, 77])]
        sender.send(Route(address), data)
        return packets(data)
    if kind == "segments":
        each = random.choice([100, PACKET_SIZE + 8])
        parts = [datagram(random, each) for _ in range(3)]
        option = (socket.IPPROTO_UDP, udp_linux._UDP_SEGMENT, each.to_bytes(2, sys.byteorder))
        sender.socket.sendmsg(parts, [option], 0, address)
    else:
        sizes = [0, 1, PACKET_SIZE - 1, PACKET_SIZE, PACKET_SIZE, PACKET_SIZE + 1, 2 * PACKET_SIZE, 9000]
        parts = [datagram(random, random.choice(sizes))]
        sender.socket.sendto(parts[0], address)
    return [part for part in parts if 0 < len(part) <= packet_size(MOST_BLOCKS)]


@linux
@pytest.mark.parametrize("no_offload", ["", "1"], ids=["offload", "plain"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_drain_gives_exactly_the_packets_that_were_sent(monkeypatch, host, no_offload):
    """Where one batch ends and the next begins is free; the packets, their order and their source are not."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
    except OSError:
        pytest.skip(f"no {host} here")
    monkeypatch.setenv("P2PFOUNTAIN_NO_OFFLOAD", no_offload)
    random = Random(7)
    with contextlib.ExitStack() as stack:
        receiver, *senders = (LinuxUdp(stack.enter_context(bind(host, 0))) for _ in range(4))
        for _ in range(30):
            wanted, got = [], []
            for sender in random.choices(senders, [4, 1, 1], k=20):
                wanted += [(Route(sender.address), one) for one in send_one(random, sender, receiver.address)]
            while len(got) < len(wanted) and select.select([receiver.socket], [], [], 5)[0]:
                got += [(route, one) for route, data in receiver.receive() for one in packets(data)]
            assert got == wanted
