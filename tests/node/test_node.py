"""The trio API on real loopback sockets."""

import socket
from random import Random

import pytest

from p2pfountain import InputError, Node, NoProgressError, StorageError

HERE = "127.0.0.1:0"
DATA = Random(5).randbytes(6_000_000)


@pytest.fixture
def original(tmp_path):
    (tmp_path / "original").write_bytes(DATA)
    return tmp_path / "original"


async def copy(original, listen=HERE, prepare=lambda seeder: None):
    async with Node(listen) as seeder, Node(listen) as fetcher:
        prepare(seeder)
        share = await seeder.seed(original)
        result = await fetcher.fetch(share.link, original.with_name("copy"), timeout=20)
        assert [source.address for source in result.sources] == seeder.addresses
    assert result.path.read_bytes() == DATA
    assert result.bytes == len(DATA)


@pytest.mark.parametrize("setting", ["P2PFOUNTAIN_NONE", "P2PFOUNTAIN_NO_OFFLOAD", "P2PFOUNTAIN_PORTABLE"])
async def test_each_kind_of_socket(original, monkeypatch, setting):
    monkeypatch.setenv(setting, "1")
    await copy(original)


async def test_ipv6(original):
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        pytest.skip("no IPv6 loopback here")
    await copy(original, "[::1]:0")


async def test_without_aes_instructions_on_one_side(original):
    def forget_aes(seeder):
        handshakes = seeder._driver.host.endpoint.handshakes
        handshakes.profile = handshakes.profile._replace(has_aes=False)

    await copy(original, prepare=forget_aes)


async def test_a_fetcher_can_seed_on(original, tmp_path):
    async with Node(HERE) as middle, Node(HERE) as last:
        async with Node(HERE) as first:
            share = await first.seed(original)
            await middle.fetch(share.link, tmp_path / "middle", seed=True)
        (tmp_path / "in").mkdir()
        result = await last.fetch(share.link, directory=tmp_path / "in", peers=middle.addresses)
    assert result.path == tmp_path / "in" / "original"
    assert result.path.read_bytes() == DATA


async def test_errors_leave_the_block_bare(original, tmp_path):
    with pytest.raises(StorageError, match="exists"):
        async with Node(HERE) as node:
            await node.fetch((await node.seed(original)).link, original)
    with pytest.raises(InputError, match="port is in use"):
        async with Node(HERE) as node, Node(node.addresses[0]):
            pass


async def test_a_silent_peer_times_out_and_leaves_nothing(original, tmp_path, autojump_clock):
    autojump_clock.autojump_threshold = 0.001
    async with Node(HERE) as seeder:
        link = (await seeder.seed(original)).link
    async with Node(HERE) as node:
        with pytest.raises(NoProgressError, match=r"no answer from 127.0.0.1:\d+ in 3 s"):
            await node.fetch(link, tmp_path / "copy", timeout=3)
    assert [path.name for path in tmp_path.iterdir()] == ["original"]
