"""Scattered data, with real processes."""

import signal

import pytest
from stored import RealCluster, noise

from p2pfountain.storage.scatter.choices import CODES

MIB = 1 << 20


@pytest.fixture
def cluster(command, tmp_path):
    return RealCluster(command, tmp_path)


def files_of(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_64_mib_outlives_its_publisher_four_nodes_and_a_restart(command, cluster, tmp_path):
    nodes, data = cluster.add(10), noise(MIB) * 64
    (source := tmp_path / "data.bin").write_bytes(data)
    scattered = cluster.event("scatter", source, nodes=nodes)
    on_disk = sum(path.stat().st_blocks * 512 for node in nodes for path in node.state.rglob("*"))
    assert 2 * len(data) <= scattered["stored_bytes"] <= on_disk <= 2.1 * len(data)
    assert scattered["levels"][0]["can_lose"] == 4

    source.write_bytes(small := noise(300_000))
    links = {
        code: cluster.event("scatter", source, "--code", code, nodes=nodes)["link"] for code in CODES[1:]
    }
    source.unlink()
    cluster.kill(nodes[:3])
    for code, link in links.items():
        assert command.run("fetch", link, "-o", code).code == 0
        assert (tmp_path / code).read_bytes() == small

    cluster.kill(nodes[3:4])
    cluster.restart(nodes[4:])
    done = command.run("fetch", scattered["link"], "--json").events[-1]
    assert (done["event"], done["bytes"], len(done["sources"])) == ("complete", len(data), 6)
    assert source.read_bytes() == data


def test_the_top_level_survives_nine_of_twelve_and_damage(command, cluster, tmp_path):
    nodes, site = cluster.add(12), tmp_path / "site"
    (site / "deep/empty").mkdir(parents=True)
    (site / "deep/index.db").write_bytes(noise(200_000))
    (site / "deep/bulk").write_bytes(noise(1_799_000))
    (site / "a.txt").write_bytes(noise(1_000))
    (site / "link").symlink_to("a.txt")
    (site / "deep/index.db").chmod(0o600)
    (site / "notes.tmp").touch()
    flags = "--priority", "*.db", "--preserve", "--exclude", "*.tmp"
    link = cluster.event("scatter", site, *flags, nodes=nodes)["link"]
    (site / "notes.tmp").unlink()
    assert command.run("fetch", link, "-o", "part", "--only", "a.txt").code == 0
    assert files_of(tmp_path / "part") == {"a.txt": noise(1_000)}

    cluster.kill(gone := nodes[:9])
    for shard_file in (nodes[9].state / "stored").glob("*.lot"):
        with shard_file.open("r+b") as file:
            file.seek(1000)
            file.write(bytes(10_000))
    fetch = command.start("fetch", link, "-o", "copy", "--json")
    health = command.run("health", link, "--listen", "127.0.0.1:0", "--json")
    error = fetch.finish().events[-1]
    assert (fetch.code, error["recovered"], error["lost"]) == (5, [1], [2])
    assert "cannot decode level 2 (the rest)" in error["message"]
    assert files_of(tmp_path / "copy") == {"deep": False, "deep/index.db": noise(200_000)}
    assert (tmp_path / "copy/deep/index.db").stat().st_mode & 0o777 == 0o600
    found = health.events[0]
    assert (health.code, found["damaged_blocks"], len(found["silent"])) == (5, 2, 9)
    assert [level["can_lose"] for level in found["levels"]] == [0, None]

    cluster.restart(gone[:6])
    assert command.run("fetch", link, "-o", "copy", "--overwrite").code == 0
    assert files_of(tmp_path / "copy") == files_of(site)


def test_repair_moves_a_share_to_new_nodes_and_discard_deletes_it(command, cluster, tmp_path):
    nodes = cluster.add(5)
    (tmp_path / "data.bin").write_bytes(noise(MIB))
    scattered = cluster.event("scatter", "data.bin", "--code", "hb", nodes=nodes)
    (shard_file,) = (nodes[0].state / "stored").glob("*.lot")
    before = shard_file.read_bytes()
    shard_file.write_bytes(before[:600] + b"rot" + before[603:])
    repaired = cluster.event("repair", scattered["link"])
    assert (repaired["blocks_written"], shard_file.read_bytes()) == (1, before) and repaired[
        "blocks_read"
    ] < 32

    cluster.kill(nodes[:2])
    repaired = cluster.event("repair", scattered["link"], nodes=cluster.add(2))
    assert (repaired["missing_blocks"], repaired["levels"]) == (0, scattered["levels"])
    assert {node["address"] for node in repaired["nodes"]} == {node.address for node in cluster.living}
    cluster.kill(nodes[2:4])
    assert command.run("fetch", scattered["link"], "-o", "copy").code == 0
    assert (tmp_path / "copy").read_bytes() == noise(MIB)

    cluster.restart(nodes[2:4])
    status = command.run("status", "--state", nodes[4].state, "--json").events[0]
    assert [(share["id"], share["name"]) for share in status["storage"]["scattered"]] == [
        (scattered["id"], "data.bin")
    ]
    assert status["blocks_sent"] > 0 < status["blocks_received"]
    assert cluster.event("discard", scattered["id"], nodes=nodes[4:])["nodes"] == 5
    assert not any(list((node.state / "stored").iterdir()) for node in cluster.living)


def test_mistakes_get_clear_errors_and_harm_nothing(command, cluster, tmp_path):
    nodes = cluster.add(3, quota="1M")
    (tmp_path / "a").write_bytes(noise(MIB))
    link, before = cluster.event("scatter", "a", nodes=nodes)["link"], cluster.stored()
    command.run("keygen", "other.key")
    named = [word for node in nodes for word in ("--node", node.address)]
    local, key, wrong = (
        ["--listen", "127.0.0.1:0"],
        ["--cluster-key", "cluster.key"],
        ["--cluster-key", "other.key"],
    )
    cases = [
        (["scatter", "a", *named, *wrong, *local], 3, "--cluster-key is not this key"),
        (["discard", link, *wrong, *local], 3, "--cluster-key is not this key"),
        (["repair", link, *wrong, *local], 3, "the --cluster-key that it was scattered with"),
        (["scatter", "a", *named, *key, *local], 4, "quota of 1.0 MiB is full"),
        (["scatter", "a", *named[:4], *named[:2], *key, *local], 2, "too few nodes"),
        (["scatter", "a", *named, *key, "--priority", "x", *local], 2, "single file"),
        (["scatter", "a", *named, *key, "--priority", "x", "--code", "hb"], 2, "needs --code plc or slc"),
        (["scatter", "b", *named, *key, *local], 2, "cannot scatter b: no such file"),
        (["scatter", "a", *named, "--cluster-key", "a"], 2, "cannot read a"),
        (["keygen", "cluster.key"], 4, "never replaced"),
        (["node", *key, *local], 2, "go together"),
        (["fetch", link, "--seed"], 2, "cannot seed under a scattered link"),
        (["add", link, "--state", nodes[0].state], 2, "cannot mirror a scattered link"),
        (["remove", link, "--state", nodes[0].state], 2, "p2pfountain discard"),
    ]
    for running, code, words in [(command.start(*words), *rest) for words, *rest in cases]:
        assert (running.finish().code, len(running.messages)) == (code, 1), running.stderr
        assert words in running.stderr
    assert cluster.stored() == before


def test_an_interrupted_fetch_resumes(command, cluster, tmp_path):
    (tmp_path / "a").write_bytes(data := noise(MIB) * 13)
    link = cluster.event("scatter", "a", nodes=cluster.add(3))["link"]
    slow = command.start("fetch", link, "-o", "copy", "--download-limit", "3M", "--json")
    slow.wait_for("progress", lambda event: event["bytes"] > 6 * MIB)
    assert slow.stop(signal.SIGINT).code == 130 and not (tmp_path / "copy").exists()
    done = command.run("fetch", link, "-o", "copy", "--json").events[-1]
    assert done["blocks_received"] < 0.8 * done["blocks_needed"]
    assert (tmp_path / "copy").read_bytes() == data


def test_secrets_inside_the_folder_are_left_out_or_warned_of(command, cluster, tmp_path):
    nodes, home = cluster.add(3), tmp_path / "home"
    (state := home / "state" / "p2pfountain").mkdir(0o700, parents=True)
    (state / "secret").write_bytes(b"private")
    (key := home / "key").write_bytes((tmp_path / "cluster.key").read_bytes())
    named = [word for node in nodes for word in ("--node", node.address)]
    flags = "--cluster-key", key, "--listen", "127.0.0.1:0", "--json"
    done = command.run("scatter", home, *named, *flags, env={"XDG_STATE_HOME": str(state.parent)})
    assert done.events[-1]["bytes"] == key.stat().st_size
    assert "the state folder is private" in done.stderr and "is part of this share" in done.stderr
