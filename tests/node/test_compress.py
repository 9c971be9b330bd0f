"""The `compress` setting, wherever it can be given."""

import pytest
from on_disk import make, text

from p2pfountain import InputError, Node
from p2pfountain.node.daemon.config import Origin
from p2pfountain.swarm.peers import peer

HERE, SIZE = "127.0.0.1:0", 300_000


@pytest.mark.parametrize(
    ("seeding", "fetching", "limit", "is_compressed"),
    [
        ("auto", "auto", 5e6, True),
        ("off", "auto", 5e6, False),
        ("auto", "off", 5e6, False),
        ("auto", "auto", None, False),
    ],
)
async def test_a_transfer_is_compressed_if_both_allow_it_and_it_pays(
    tmp_path, monkeypatch, seeding, fetching, limit, is_compressed
):
    monkeypatch.setattr(peer, "_NEAR", 10.0)  # On a busy machine even loopback can seem far.
    async with (
        Node(HERE, compress=seeding, upload_limit=limit) as seeder,
        Node(HERE, compress=fetching) as fetcher,
    ):
        share = await seeder.seed(make(tmp_path / "source", text(SIZE)))
        result = await fetcher.fetch(share.link, tmp_path / "copy")
    assert (result.wire_bytes < 0.7 * SIZE) is is_compressed
    assert (result.bytes_reused, result.path.read_bytes()) == (0, text(SIZE))


def test_a_wrong_setting_is_named(tmp_path):
    with pytest.raises(InputError, match="'auto' or 'off'"):
        Node(compress="zstd")
    with pytest.raises(InputError, match=r"Write one of .auto., .off."):
        Origin(make(tmp_path / "node.toml", b'compress = "on"'), {"state": tmp_path}).load()


def test_a_configuration_has_it_for_the_node_and_for_a_share(tmp_path):
    file = make(
        tmp_path / "node.toml",
        b'compress = "off"\n[[share]]\npath = "a"\ncompress = "off"\n[[share]]\npath = "b"',
    )
    config = Origin(file, {"state": tmp_path, "compress": None}).load()
    assert [config.compress, *(wish.compress for wish in config.shares)] == ["off", "off", "auto"]
    assert Origin(file, {"state": tmp_path, "compress": "auto"}).load().compress == "auto"


async def test_a_download_limit_makes_compressing_pay_on_loopback(tmp_path):
    async with Node(HERE) as seeder, Node(HERE, download_limit=5e6) as fetcher:
        share = await seeder.seed(make(tmp_path / "source", text(SIZE)))
        assert (await fetcher.fetch(share.link, tmp_path / "copy")).wire_bytes < 0.7 * SIZE
