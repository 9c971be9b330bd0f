"""mDNS and the DHT, between two network namespaces from which no packet leaves."""

import importlib.util
import os
import random
import signal
import subprocess
import sys

import pytest
from lab import Lab, skip_reason

from p2pfountain.formats.link import Link, format_id
from p2pfountain.node.discovery.method import dht_token, is_elsewhere, lan_token

DATA = random.Random(8).randbytes(200_000)
NOBODY = "10.77.0.1:6999"
DHT_NODES = """
import sys, libtorrent
off = {f"enable_{feature}": False for feature in ("lsd", "upnp", "natpmp")}
off |= {"dht_bootstrap_nodes": "", "dht_restrict_routing_ips": False, "dht_restrict_search_ips": False}
nodes = [libtorrent.session(off | {"listen_interfaces": f"10.77.0.{n}:6881"}) for n in (11, 12, 13)]
for node in nodes:
    node.is_dht_running()
for node in nodes:
    for n in (11, 12, 13):
        node.add_dht_node((f"10.77.0.{n}", 6881))
print(flush=True)
sys.stdin.read()
"""
needs_libtorrent = pytest.mark.skipif(
    not importlib.util.find_spec("libtorrent")
    and not (os.environ.get("P2PFOUNTAIN_CI") and sys.version_info < (3, 14)),
    reason="needs libtorrent, which the extra `test` installs up to Python 3.13",
)


@pytest.fixture
def hosts(tmp_path):
    if reason := skip_reason():
        pytest.skip(reason)
    (tmp_path / "source").write_bytes(DATA)
    with Lab() as lab:
        near, far = lab.alone(), lab.alone()
        near.ip("link", "add", "eth", "type", "veth", "peer", "name", "eth", "netns", far.namespace)
        for number, host in enumerate((near, far), 1):
            host.ip("address", "add", f"10.77.0.{number}/24", "dev", "eth")
            host.ip("link", "set", "eth", "up")
            # libtorrent keeps the DHT off an interface that has no gateway.
            host.ip("route", "add", "default", "via", f"10.77.0.{3 - number}")
        yield near, far


def fetch(command, host, *words, listen="[::]:0"):
    return command.start("fetch", *words, "--listen", listen, "--json", under=host.inside)


def test_tokens_stay_as_documented():
    assert lan_token(bytes(32)) == "1ab0f5ff562d2064d694f711d22455aa"
    assert dht_token(bytes(32)).hex() == "3d0c92e12f8e2cde3082accf504c79f6aabd2209"


def test_strangers_cannot_point_us_at_ourselves_or_at_groups():
    for host in ("127.0.0.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "224.0.0.251", "ff02::fb", "nonsense"):
        assert not is_elsewhere((host, 7000))
    assert not is_elsewhere(("10.77.0.1", 0))
    assert is_elsewhere(("10.77.0.1", 7000))


def test_a_bare_channel_is_found_on_the_lan(command, hosts, tmp_path):
    near, far = hosts
    words = "source", "--publish", "key", "--lan", "--listen", "[::]:0", "--json"
    ready = command.start("seed", *words, under=near.inside).wait_for("ready")
    run = fetch(command, far, Link.parse(ready["channel"]).bare, "--lan", "-o", "copy")
    assert run.wait_for("complete")["version"] == 1
    assert (tmp_path / "copy").read_bytes() == DATA


def test_a_bare_id_is_found_on_the_lan_among_a_thousand_shares(command, hosts, tmp_path):
    near, far = hosts
    for number in range(999):
        (tmp_path / str(number)).write_text(str(number))
    seeder = command.seed("source", *range(999), "--lan", "--listen", "[::]:7000", under=near.inside)
    last = [seeder.wait_for("ready") for _ in range(999)][-1]
    small = fetch(command, far, last["id"], "--lan", "-o", "small", listen="0.0.0.0:0")
    first = fetch(command, far, seeder.id, "--lan", "-o", "copy", "--seed", listen="10.77.0.2:7001")
    assert first.wait_for("complete")["sources"][0]["address"] == "10.77.0.1:7000"
    assert small.finish().code == 0 and (tmp_path / "small").read_text() == "998"
    assert seeder.stop(signal.SIGTERM).code == 0 and not seeder.messages
    second = fetch(command, near, seeder.id, "--lan", "-o", "second")
    assert second.wait_for("complete")["sources"][0]["address"] == "10.77.0.2:7001"
    assert (tmp_path / "second").read_bytes() == DATA


def test_a_host_with_forty_bridges_names_the_addresses_that_others_reach(command, hosts, tmp_path):
    near, far = hosts
    lines = [
        "link add idle type veth peer name unplugged",
        "address add 10.1.0.1/24 dev idle",
        "link set idle up",
    ]
    for n in range(40):
        lines += [f"link add br{n} up type bridge", f"address add 172.20.{n}.1/24 dev br{n}"]
    # The fetcher's cable comes last, and is neither the default route nor in the link.
    lines += [f"link add brlast type veth peer name second netns {far.namespace}"]
    lines += ["address add 10.78.0.1/24 dev brlast", "link set brlast up"]
    (tmp_path / "batch").write_text("\n".join(lines))
    near.ip("-batch", tmp_path / "batch")
    far.ip("address", "flush", "dev", "eth")
    far.ip("address", "add", "10.78.0.2/24", "dev", "second")
    far.ip("link", "set", "second", "up")
    seeder = command.seed("source", "--lan", "--listen", "[::]:7000", under=near.inside)
    hints = Link.parse(seeder.link).peers
    assert hints[0] == "10.77.0.1:7000" and "10.1.0.1:7000" not in hints
    run = fetch(command, far, seeder.id, "--lan", "-o", "copy", listen="10.78.0.2:0")
    assert run.wait_for("complete")["sources"][0]["address"] == "10.78.0.1:7000"
    assert not seeder.messages


@needs_libtorrent
def test_a_bare_id_is_found_in_the_dht(command, hosts, tmp_path):
    near, far = hosts
    for number in (11, 12, 13):
        near.ip("address", "add", f"10.77.0.{number}/24", "dev", "eth")
    words = [*near.inside, sys.executable, "-c", DHT_NODES]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as nodes:
        assert nodes.stdout.readline()
        flags = ["--dht", "--dht-bootstrap", "10.77.0.11:6881", "--listen", "10.77.0.1:7000"]
        seeder = command.seed("source", *flags, under=near.inside)
        run = fetch(command, far, seeder.id, "--dht", "--dht-bootstrap", "10.77.0.13:6881", "-o", "copy")
        assert run.finish().code == 0, run.stderr
        assert run.events[-1]["sources"][0]["address"] == "10.77.0.1:7000"
        assert (tmp_path / "copy").read_bytes() == DATA
        assert seeder.stop(signal.SIGINT).code == 130 and "Traceback" not in seeder.stderr


@needs_libtorrent
def test_a_timeout_says_what_was_tried(command, hosts):
    run = fetch(
        command,
        hosts[1],
        format_id(bytes(32)),
        "--lan",
        "--dht",
        "--dht-bootstrap",
        NOBODY,
        "--timeout",
        "0.5",
    )
    assert run.finish().code == 3
    assert f"on the local network or in the DHT (could not join it through {NOBODY}) in 0.5 s" in run.stderr


def test_mistakes_are_explained(command, hosts, tmp_path):
    (tmp_path / "libtorrent.py").write_text("raise ImportError('not here')")
    runs = {
        cause: fetch(command, hosts[1], format_id(bytes(32)), *words, listen=listen)
        for cause, listen, words in (
            ("its extra `dht`", "[::]:0", ["--dht", "--dht-bootstrap", NOBODY]),
            ("Add --dht", "[::]:0", ["--dht-bootstrap", NOBODY]),
            ("loopback address", "127.0.0.1:0", ["--lan"]),
        )
    }
    for cause, run in runs.items():
        assert run.finish().code == 2 and cause in run.stderr, run.stderr


def test_a_peer_list_gives_sources(command, tmp_path):
    (tmp_path / "source").write_bytes(DATA)
    seeder = command.seed("source")
    (tmp_path / "peers").write_text(f"# ours\r\n{seeder.address}\r\n", encoding="utf-16")
    assert command.run("fetch", seeder.id, "--peer-list", "peers", "-o", "copy").code == 0
    assert (tmp_path / "copy").read_bytes() == DATA
