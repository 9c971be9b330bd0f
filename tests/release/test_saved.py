"""Main opens, whole, what a release left on disk."""

import contextlib
import socket
import sys
import time

import pytest
from release import samples, tours
from release.programs import PATIENCE, cannot_run, control, result_of
from release.releases import FIXTURES, recorded, unpack

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and abstract sockets")


@pytest.fixture
def held():
    """Sockets that stay open for the test. Ask for it before `main`, so that they outlast its processes."""
    with contextlib.ExitStack() as stack:
        yield stack


def restore(held, folder, release, name):
    """Unpacks a fixture, once the ports of its nodes are free, and returns its record.

    A node takes its last port again, and the fixture's links and files name those ports. So tests that use
    one fixture take turns, across all checkouts on this machine.
    """
    record, deadline = recorded(release, name), time.monotonic() + 2 * PATIENCE

    def bind(sock, address):
        while True:
            with contextlib.suppress(OSError):
                return sock.bind(address)
            if time.monotonic() > deadline:
                cannot_run(f"the nodes of {name}.tar.xz need {address!r}, which another process holds")
            time.sleep(0.1)

    bind(held.enter_context(socket.socket(socket.AF_UNIX)), f"\0p2pfountain-tests-{release}-{name}")
    for node in record["nodes"].values():
        host, port = node["listen"][0].split(":")
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            bind(probe, (host, int(port)))
    unpack((FIXTURES / release / f"{name}.tar.xz").read_bytes(), folder)
    return record


def start_origin(main, record):
    samples.write_shared(main.folder)
    assert main.serve("node", "--state", "origin").ready["listen"] == record["nodes"]["origin"]["listen"]


@on_linux
def test_nodes_keep_their_identity_port_shares_and_configuration(held, main, release):
    folder = main.folder
    record = restore(held, folder, release, "nodes")
    start_origin(main, record)
    assert main.serve("node", "--config", "node.toml").ready["metrics"]

    for name, before in record["nodes"].items():
        assert tours.summary(main.settled_status(name), folder) == before
    assert samples.read(folder / "configured-note") == samples.note()
    assert samples.read(folder / "mirrors/readings") == samples.readings()
    assert samples.read(folder / "added-site") == samples.site()

    # A share that is removed must not come back, so main has to find the file that recorded it.
    for share in record["nodes"]["origin"]["shares"].values():
        assert control(folder / "origin", "remove", id=share["id"])["shares"]
    assert not list(folder.glob("origin/shares/*.share"))


@on_linux
def test_an_unfinished_fetch_resumes_with_its_segments_blocks_and_peers(held, main, release):
    record = restore(held, main.folder, release, "nodes")
    start_origin(main, record)

    # The only source that is named never answers, so the fetch must recall the one that it had.
    silent = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    silent.bind(("127.0.0.1", 0))
    peer = f"127.0.0.1:{silent.getsockname()[1]}"
    done = main.result("complete", "fetch", record["unfinished"]["id"], "--peer", peer, "-o", "copy")
    assert samples.read(main.folder / "copy") == samples.album()
    assert not (main.folder / ".copy.p2pfountain").exists()

    verified = len(samples.album()["cover"]) // samples.BLOCK_SIZE
    saved = record["unfinished"]["saved_blocks"]
    # There is room for the code's surplus, but not for taking either kind of work again.
    assert done["blocks_received"] < done["blocks_needed"] - verified - saved + min(verified, saved) * 2 / 3


def start_cluster(main, record):
    main.storage_nodes(len(record["nodes"]))
    for name, before in record["nodes"].items():
        assert tours.summary(control(main.folder / name, "status"), main.folder) == before


@on_linux
def test_stored_blocks_of_every_code_and_a_slot_are_whole(held, main, release):
    folder = main.folder
    record = restore(held, folder, release, "cluster")
    start_cluster(main, record)

    assert set(record["shares"]) >= {"online", "small", "hb", "slc", "plc"}
    for code, share in record["shares"].items():
        fetch, health = main.start("fetch", share["link"], "-o", code), main.start("health", share["link"])
        result_of(fetch, "complete")
        assert samples.read(folder / code) == samples.site()
        found = result_of(health, "health")
        assert (found["code"], found["blocks"]) == (code, share["blocks"])
        assert (found["missing_blocks"], found["damaged_blocks"], found["silent"]) == (0, 0, [])

    # These also need the release's key and plan.
    samples.write(folder / "readings", samples.readings())
    assert main.result("deposited", "deposit", "plan.toml", "readings/north", "--slot", 7)["repeated"]
    assert not main.result("deposited", "deposit", "plan.toml", "readings/south", "--slot", 7)["repeated"]
    main.result("collected", "collect", "plan.toml")
    assert samples.read(folder / "weather-7") == samples.readings()


def test_scenario_files_still_run(main, release):
    for name, before in recorded(release, "scenarios").items():
        notes = tours.Notes()
        report = notes.step(
            "simulate", main.run("simulate", FIXTURES / release / "scenarios" / name), 0, "report"
        )
        assert report["verified"] and report["failure"] is None
        assert notes.lacking(before) == {}


def test_fixtures_are_small(release):
    assert sum(path.stat().st_size for path in (FIXTURES / release).rglob("*") if path.is_file()) < 1_400_000
