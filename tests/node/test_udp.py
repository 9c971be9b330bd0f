"""The UDP socket's slower paths, and its native drain beside the Python fallback, on loopback."""

import contextlib
import errno
import select
import socket
import sys
from random import Random

import pytest

from p2pfountain import Node
from p2pfountain.kernels.packets import PACKET_SIZE
from p2pfountain.node import driver
from p2pfountain.node.sockets import udp_linux
from p2pfountain.node.sockets.udp import Udp, bind
from p2pfountain.node.sockets.udp_linux import LinuxUdp
from p2pfountain.wire.carrier import Route

DATA = Random(6).randbytes(3_000_000)
linux = pytest.mark.skipif(sys.platform != "linux", reason="offload and the native drain are Linux's")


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
@pytest.mark.parametrize("code", [errno.EIO, errno.EINVAL, errno.EMSGSIZE], ids=errno.errorcode.get)
async def test_offload_is_not_tried_again_after_it_fails(transfer, code):
    class Fickle(socket.socket):
        batches = 0

        def sendmsg(self, buffers, *more):
            if len(buffers[0]) > PACKET_SIZE:
                self.batches += 1
                if self.batches > 5:
                    raise OSError(code, "offload failed")
            return super().sendmsg(buffers, *more)

    def adopt(sock):
        wrapped = Fickle(fileno=sock.detach())
        wrapped.setblocking(False)
        return LinuxUdp(wrapped)

    seeder, _ = await transfer(adopt)
    assert (seeder.offload, seeder.socket.batches) == (False, 6)


def packets(data):
    return [bytes(data[at : at + PACKET_SIZE]) for at in range(0, len(data), PACKET_SIZE)]


def send_one(random, sender, address):
    """Sends a datagram or a batch, and returns the packets that should come of it."""
    kind = random.choice(["single", "single", "batch", "segments"])
    if kind == "batch":
        data = random.randbytes(random.randint(2, 6) * PACKET_SIZE + random.choice([0, 0, 77]))
        sender.send(Route(address), data)
        return packets(data)
    if kind == "segments":
        each = random.choice([100, PACKET_SIZE + 8])
        parts = [random.randbytes(each) for _ in range(3)]
        option = (socket.IPPROTO_UDP, udp_linux._UDP_SEGMENT, each.to_bytes(2, sys.byteorder))
        sender.socket.sendmsg(parts, [option], 0, address)
    else:
        sizes = [0, 1, PACKET_SIZE - 1, PACKET_SIZE, PACKET_SIZE, PACKET_SIZE + 1, 2 * PACKET_SIZE, 9000]
        parts = [random.randbytes(random.choice(sizes))]
        sender.socket.sendto(parts[0], address)
    return [part for part in parts if 0 < len(part) <= PACKET_SIZE]


@linux
@pytest.mark.skipif(not udp_linux._native, reason="the native drain is not built")
@pytest.mark.parametrize("receive", [LinuxUdp._drain, Udp.receive], ids=["native", "fallback"])
@pytest.mark.parametrize("no_offload", ["", "1"], ids=["offload", "plain"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_both_drains_give_exactly_the_packets_that_were_sent(monkeypatch, host, no_offload, receive):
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
                got += [(route, one) for route, data in receive(receiver) for one in packets(data)]
            assert got == wanted
