"""Real hosts with several, changing and link-local addresses, each in a network namespace."""

import os
import random
import shutil
import subprocess
import sys
from functools import cache

import pytest
from lab import Lab, skip_reason

DATA = random.Random(6).randbytes(600_000)
# For each family: the wildcard, how a numbered host is written in `ip address`, and in HOST:PORT.
FAMILIES = {
    "IPv4": ("0.0.0.0:0", "10.77.0.{}/24", "10.77.0.{}"),
    "IPv4 on a dual socket": ("[::]:0", "10.77.0.{}/24", "10.77.0.{}"),
    "IPv6": ("[::]:0", "fd77::{}/64", "[fd77::{}]"),
}
families = pytest.mark.parametrize(("wildcard", "prefix", "written"), FAMILIES.values(), ids=FAMILIES)


@cache
def namespaces_can_be_made():
    command = ["unshare", "--net", "--mount", "true"]
    return bool(shutil.which("unshare")) and subprocess.run(command, capture_output=True).returncode == 0


@pytest.fixture
def hosts(tmp_path):
    """A seeder's host and a fetcher's, on one cable whose ends differ in name and number."""
    reason = skip_reason()
    # The cable needs no emulated link, so a missing /dev/net/tun does not matter.
    if reason and ("/dev/net/tun" not in reason or not namespaces_can_be_made()):
        must_run = os.environ.get("P2PFOUNTAIN_CI") and namespaces_can_be_made()
        (pytest.fail if must_run else pytest.skip)(reason)
    (tmp_path / "source").write_bytes(DATA)
    with Lab() as lab:
        near, far = lab.alone(), lab.alone()
        near.ip(*f"link add near index 31 type veth peer name far index 42 netns {far.namespace}".split())
        for host, device in ((near, "near"), (far, "far")):
            host.ip("link", "set", device, "addrgenmode", "none")
            host.ip("link", "set", device, "up")
        yield near, far


def add(host, device, address):
    host.ip("address", "add", address, "dev", device, *["nodad"] * (":" in address))


def port_of(seeder):
    return seeder.address.rpartition(":")[2]


def start_fetch(command, host, *words, listen="[::]:0", output="copy"):
    flags = ["--listen", listen, "-o", output, "--timeout", "10", "--json"]
    return command.start("fetch", *words, *flags, under=host.inside)


def sources_of(fetch, copy):
    assert fetch.finish().code == 0, fetch.stderr
    assert copy.read_bytes() == DATA
    return [source["address"] for source in fetch.events[-1]["sources"]]


@families
def test_answers_come_from_the_address_that_was_contacted(
    command, tmp_path, hosts, wildcard, prefix, written
):
    near, far = hosts
    for number in (1, 2):
        add(near, "near", prefix.format(number))
    add(far, "far", prefix.format(9))
    seeder = command.seed("source", "--listen", wildcard, under=near.inside)
    peers = [f"{written.format(number)}:{port_of(seeder)}" for number in (1, 2)]
    # Like a firewall, a connected socket lets in only what comes from the address that it sends to.
    connect = (
        "import socket, sys, p2pfountain.node.driver as driver; from p2pfountain.cli import main\n"
        "from p2pfountain.formats.address import split_address; bind = driver.bind\n"
        "def connected(*where):\n"
        "    sock = bind(*where); sock.connect(split_address(sys.argv[-1])); return sock\n"
        "driver.bind = connected; del sys.argv[1:4]; main()"
    )
    under = [*far.inside, sys.executable, "-c", connect]
    flags = ["--listen", "[::]:0" if "[" in written else "0.0.0.0:0", "--timeout", "10", "--json"]
    fetches = [
        command.start("fetch", seeder.id, *flags, "-o", f"copy{n}", "--peer", peer, under=under)
        for n, peer in enumerate(peers)
    ]
    for n, (peer, fetch) in enumerate(zip(peers, fetches, strict=True)):
        assert peer in sources_of(fetch, tmp_path / f"copy{n}")


@pytest.mark.parametrize(("mover", "family"), [("far", "IPv6"), ("near", "IPv4")])
def test_a_peer_whose_address_changes_carries_on(command, tmp_path, hosts, mover, family):
    wildcard, prefix, _ = FAMILIES[family]
    near, far = hosts
    add(near, "near", prefix.format(1))
    add(far, "far", prefix.format(2))
    seeder = command.seed("source", "--listen", wildcard, "--upload-limit", "600K", under=near.inside)
    fetch = start_fetch(command, far, seeder.link, listen=wildcard)
    fetch.wait_for("progress", lambda event: event["bytes"] > 0)
    host, number = (near, 1) if mover == "near" else (far, 2)
    host.ip("address", "delete", prefix.format(number), "dev", mover)
    add(host, mover, prefix.format(3))
    assert sources_of(fetch, tmp_path / "copy")


@pytest.mark.parametrize("listen", ["[fe80::1%near]:0", "[::]:0"])
def test_link_local_addresses_work(command, tmp_path, hosts, listen):
    near, far = hosts
    add(near, "near", "fe80::1/64")
    add(far, "far", "fe80::2/64")
    # A second link, on which the seeder is not, and whose number is that of the seeder's own interface.
    far.ip(*["link", "add", "other", "index", "31", "type", "veth", "peer", "name", "stub", "index", "32"])
    for device in ("other", "stub"):
        far.ip("link", "set", device, "up")
    add(far, "other", "fe80::3/64")
    seeder = command.seed("source", "--listen", listen, under=near.inside)
    port = port_of(seeder)
    ways = [([seeder.link], "[::]:0")]
    if "%" in listen:
        ways.append(([seeder.link.replace("::1:", "::1%42:")], "[::]:0"))
        ways.append(([seeder.id, "--peer", f"[fe80::1%far]:{port}"], "[fe80::2%far]:0"))
    # One at a time, or the fetchers would serve each other.
    for n, (words, own) in enumerate(ways):
        fetch = start_fetch(command, far, *words, listen=own, output=f"copy{n}")
        assert sources_of(fetch, tmp_path / f"copy{n}") == [f"[fe80::1%42]:{port}"]


def test_a_missing_or_unknown_zone_is_explained(command, hosts):
    add(hosts[0], "near", "fe80::1/64")
    for listen, cause in (("[fe80::1]:0", "needs its interface"), ("[fe80::1%far]:0", "no interface far")):
        run = command.run("seed", "source", "--listen", listen, under=hosts[0].inside)
        assert run.code == 2 and cause in run.stderr
