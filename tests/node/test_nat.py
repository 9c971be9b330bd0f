"""Two fetchers behind separate NATs, and a seeder that both can reach, each in a network namespace."""

import os
import random
import shutil
import subprocess

import pytest
from lab import Lab, skip_reason

DATA = random.Random(7).randbytes(3_000_000)
# As a home router has it: what was not asked for is dropped.
RULES = """
table ip home {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
    chain in { type filter hook input priority 0; iifname "wan" drop; }
    chain through { type filter hook forward priority 0; iifname "wan" ct state new drop; }
}
"""


def cable(one, one_end, one_address, other, other_end, other_address):
    one.ip("link", "add", one_end, "type", "veth", "peer", "name", other_end, "netns", other.namespace)
    for host, end, address in ((one, one_end, one_address), (other, other_end, other_address)):
        host.ip("address", "add", f"{address}/24", "dev", end)
        host.ip("link", "set", end, "up")
    one.ip("route", "add", "default", "via", other_address)
    other.sysctl("net.ipv4.ip_forward", "1")


@pytest.fixture
def homes():
    """The host between them, and a host in each home. Both homes use the same private addresses."""
    if reason := skip_reason():
        pytest.skip(reason)
    if not shutil.which("nft"):
        (pytest.fail if os.environ.get("P2PFOUNTAIN_CI") else pytest.skip)("a NAT needs the `nft` command")
    with Lab() as lab:
        middle, inside = lab.alone(), []
        for number in (1, 2):
            router, host = lab.alone(), lab.alone()
            cable(router, "wan", f"198.18.{number}.2", middle, f"home{number}", f"198.18.{number}.1")
            cable(host, "eth", "192.168.1.2", router, "lan", "192.168.1.1")
            made = subprocess.run(
                [*router.inside, "nft", "-f", "-"], input=RULES, text=True, capture_output=True
            )
            if made.returncode:
                pytest.skip(f"this kernel cannot do NAT: {made.stderr.splitlines()[0]}")
            inside.append(host)
        yield middle, inside


def test_fetchers_behind_separate_nats_trade_directly(homes, command, tmp_path):
    middle, inside = homes
    (tmp_path / "source").write_bytes(DATA)
    seeder = command.seed("source", "--listen", "198.18.1.1:0", "--upload-limit", "800K", under=middle.inside)
    fetchers = [
        command.start(
            "fetch", seeder.link, "-o", number, "--listen", "0.0.0.0:0", "--seed", "--json", under=host.inside
        )
        for number, host in enumerate(inside)
    ]
    for number, fetcher in enumerate(fetchers):
        sources = {source["address"].partition(":")[0] for source in fetcher.wait_for("complete")["sources"]}
        assert sources == {"198.18.1.1", f"198.18.{2 - number}.2"}
        assert (tmp_path / str(number)).read_bytes() == DATA
