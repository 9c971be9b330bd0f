"""The daemon and its control commands, as processes on loopback."""

import json
import shutil
import signal
import socket
import stat
import subprocess
import tempfile
import time
from http.client import HTTPConnection
from random import Random

import pytest
import trio

from p2pfountain import Node
from p2pfountain.errors import InputError, StorageError
from p2pfountain.node.daemon.control import ask

LOOPBACK = "127.0.0.1:0"


def start(command, state, *words, **options):
    words = ["--state", state, "--listen", LOOPBACK, "--metrics", LOOPBACK, "--json", *words]
    node = command.start("node", *words, **options)
    node.ready = node.wait_for("ready")
    return node


def get(node, path):
    connection = HTTPConnection(node.ready["metrics"], timeout=60)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def write(folder, name, size=20_000):
    (folder / name).write_bytes(Random(name).randbytes(size))
    return folder / name


def add(state, path):
    return ask(state, "add", path=str(path))["share"]


def until(state, **wanted):
    deadline = time.monotonic() + 60
    while True:
        shares = {share["path"].rpartition("/")[2]: share for share in ask(state, "status")["shares"]}
        if {name: share["state"] for name, share in shares.items()} == wanted:
            return shares
        assert time.monotonic() < deadline, shares
        time.sleep(0.05)


def fetched(*links):
    async def fetch(folder):
        async with Node(LOOPBACK) as node:
            return [(await node.fetch(link, directory=folder)).path.read_bytes() for link in links]

    with tempfile.TemporaryDirectory() as folder:
        return trio.run(fetch, folder)


def test_a_killed_node_serves_every_old_link_without_hashing(command, tmp_path):
    state = tmp_path / ("long" * 30)
    paths = [write(tmp_path, f"f{number}") for number in range(12)]
    node = start(command, state)
    links = [add(state, path)["link"] for path in paths]
    assert "\np2pfountain_hashed_bytes_total 240000\n" in get(node, "/metrics")[1]
    identity = ask(state, "status")["identity"]
    node.stop(signal.SIGKILL)

    node = start(command, state, env={"P2PFOUNTAIN_PORTABLE": "1"})
    assert fetched(*links) == [path.read_bytes() for path in paths]
    assert "\np2pfountain_hashed_bytes_total 0\n" in get(node, "/metrics")[1]
    assert ask(state, "status")["identity"] == identity
    assert not [path for path in [state, *state.rglob("*")] if stat.S_IMODE(path.stat().st_mode) & 0o077]
    assert node.stop(signal.SIGTERM).code == 0


def test_a_share_whose_files_go_is_reported_and_returns(command, tmp_path):
    state, kept, lost = tmp_path / "state", write(tmp_path, "kept"), write(tmp_path, "lost")
    node = start(command, state)
    shares = add(state, kept), add(state, lost)
    lost.unlink()
    assert "gone" in until(state, kept="seeding", lost="missing")["lost"]["error"]
    assert f"{lost} ({shares[1]['id'][:11]}): its files are gone" in node.stderr
    assert shares[1]["id"] not in node.stderr
    node.stop(signal.SIGKILL)

    lost.write_bytes(b"half restored")
    start(command, state)
    assert "changed" in until(state, kept="seeding", lost="failed")["lost"]["error"]
    assert fetched(shares[0]["link"]) == [kept.read_bytes()]
    write(tmp_path, "lost")
    until(state, kept="seeding", lost="seeding")
    assert fetched(shares[1]["link"]) == [lost.read_bytes()]


def test_a_mirror_outlasts_a_restart_and_is_then_seeded(command, tmp_path):
    source, state = write(tmp_path, "data"), tmp_path / "state"
    seeder, node = command.seed("data"), start(command, state)
    seeder.process.send_signal(signal.SIGSTOP)
    assert command.run("add", seeder.link, "--state", "state", "--json").events[0]["state"] == "fetching"
    node.stop(signal.SIGKILL)
    start(command, state)
    seeder.process.send_signal(signal.SIGCONT)
    link = until(state, data="seeding")["data"]["link"]
    seeder.stop(signal.SIGKILL)
    assert fetched(link) == [source.read_bytes()]
    assert command.run("remove", link, "--state", "state").code == 0
    assert ask(state, "status")["shares"] == [] and not list(state.glob("shares/*"))
    assert (state / "mirrors/data").read_bytes() == source.read_bytes()


def test_a_mirror_killed_halfway_resumes(command, tmp_path):
    source, state = write(tmp_path, "big", 3_000_000), tmp_path / "state"
    seeder = command.seed(source)
    node = start(command, state, "--download-limit", "1M")
    assert command.run("add", seeder.link, "--state", state, "-o", "mirror").code == 0
    deadline = time.monotonic() + 60
    while sum(path.stat().st_size for path in tmp_path.glob(".mirror*/*/scratch/*.blocks")) < 500_000:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    node.stop(signal.SIGKILL)
    assert not (tmp_path / "mirror").exists()
    start(command, state)
    until(state, mirror="seeding")
    assert (tmp_path / "mirror").read_bytes() == source.read_bytes()


def test_reloads_and_what_systemd_is_told(command, tmp_path):
    state, config = tmp_path / "state", tmp_path / "node.toml"
    for name in "abc":
        write(tmp_path, name)
    config.write_text('upload_limit = "1M"\ndownload_limit = 5\nshare = [{path = "a"}, {path = "c"}]')
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{folder}/notify")
        systemd.settimeout(60)
        env = {"NOTIFY_SOCKET": f"{folder}/notify", "WATCHDOG_USEC": "600000000"}
        node = start(command, state, "--config", config, "--download-limit", "3M", env=env)
        old_id = until(state, a="seeding", c="seeding")["c"]["id"]
        with pytest.raises(InputError, match="in the configuration"):
            ask(state, "remove", id=old_id)

        config.write_text('upload_limit = "fast"')
        node.process.send_signal(signal.SIGHUP)
        assert f"{config}: upload_limit" in node.wait_for("reload_failed")["message"]
        assert ask(state, "status")["upload_limit"] == 1 << 20
        until(state, a="seeding", c="seeding")

        write(tmp_path, "c", 7)
        config.write_text(
            'upload_limit = "2M"\ndht_bootstrap = ["127.0.0.1:9"]\nshare = [{path = "b"}, {path = "c"}]'
        )
        node.process.send_signal(signal.SIGHUP)
        assert node.wait_for("reloaded")["needs_restart"] == ["dht_bootstrap"]
        node.wait_for_message(f"seeding {tmp_path / 'c'}")
        assert until(state, b="seeding", c="seeding")["c"]["id"] != old_id
        assert "upload_limit_bytes_per_second 2097152\n" in (text := get(node, "/metrics")[1])
        assert "download_limit_bytes_per_second 3145728\n" in text
        assert node.stop(signal.SIGTERM).code == 0
        told = [systemd.recv(100).decode() for _ in range(7)]
    told.remove("WATCHDOG=1")
    assert [text.partition("=")[0] for text in told] == ["READY", *["RELOADING", "READY"] * 2, "STOPPING"]
    assert told[1].startswith("RELOADING=1\nMONOTONIC_USEC=")


def test_commands_and_their_mistakes(command, tmp_path):
    state = tmp_path / "state"
    alone = command.run("status", "--state", state)
    assert alone.code == 3 and len(alone.messages) == 1 and "no node is running" in alone.stderr
    start(command, state)
    second = command.run("node", "--state", state, "--listen", LOOPBACK)
    assert second.code == 4 and "another node is running" in second.stderr

    one = write(tmp_path, "one")
    (link,) = command.run("add", "one", "--state", "state").lines
    assert add(state, one)["link"] == link
    assert "typo: no such file" in command.run("add", "typo", "--state", state).stderr
    add(state, write(tmp_path, "two\x1b"))
    add(state, shutil.copy(one, tmp_path / "twin"))
    table = command.run("status", "--state", state).lines
    assert "3 shares: 3 seeding." in table and "\x1b" not in "".join(table)
    for message, request in [
        ("2 ids start so", {"command": "remove", "id": "pf1"}),
        ("no share has", {"command": "remove", "id": "pf10"}),
        ("no such file", {"command": "add", "path": str(tmp_path / "none")}),
        ("absolute path", {"command": "add", "path": "/a\0"}),
        ("has it as", {"command": "mirror", "link": link, "output": None, "peers": []}),
        ("is wrong", {"command": "dance"}),
    ]:
        with pytest.raises(InputError, match=message):
            ask(state, **request)
    with pytest.raises(InputError, match="different versions"):
        ask(state, "status", version=2)
    assert len(ask(state, "remove", id=link.rpartition("/")[2][:11])["shares"]) == 2
    (event,) = command.run("status", "--state", state, "--json").events
    assert [share["state"] for share in event["shares"]] == ["seeding"]


def test_metrics(command, tmp_path):
    node = start(command, tmp_path / "state")
    share = add(tmp_path / "state", write(tmp_path, "secret"))
    fetched(share["link"])
    ask(tmp_path / "state", "remove", id=share["id"])
    assert get(node, "/healthz") == (200, "ok\n") and get(node, "/")[0] == 404
    text = get(node, "/metrics")[1]
    assert "secret" not in text and "pf1" not in text
    assert json.loads(text.partition("\np2pfountain_sent_blocks_total ")[2].split()[0]) >= 17
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


def test_add_waits_for_a_node_that_is_starting(command, tmp_path):
    (tmp_path / "a").write_text("a")
    add = command.start("add", "a", "--state", "state", "--json")
    command.start("node", "--state", "state", "--listen", "127.0.0.1:0")
    assert (add.finish().code, add.events[0]["state"]) == (0, "seeding")


def test_a_mirror_to_a_path_that_cannot_be_looked_at_is_refused(command, tmp_path):
    state = tmp_path / "state"
    start(command, state)
    link = command.seed(write(tmp_path, "original")).link
    with pytest.raises(StorageError, match=r"cannot mirror to .*too long"):
        ask(state, "mirror", link=link, output=str(tmp_path / ("x" * 300) / "copy"), peers=[])
    assert ask(state, "status")["shares"] == []
