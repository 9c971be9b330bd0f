"""Runs of every command, each of which checks its results and notes what a script could depend on.

`record.py` keeps the notes of a release, and main's must include them all. So a tour may gain steps for a
later release, but may not lose or rename one.
"""

import json
import os
import signal

from release import samples
from release.programs import control, get, when_ready

# A node records absolute paths. These lead into whichever folder it is started in.
HERE = "/proc/self/cwd"

_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}

_FETCH_IN_PART = """
import p2pfountain, trio
async def fetch():
    async with p2pfountain.Node("127.0.0.1:0") as node:
        await node.fetch({link!r}, "part-from-python")
try:
    trio.run(fetch)
except p2pfountain.PartialError as error:
    print(list(error.recovered), list(error.lost))
"""


class Notes(dict):
    """Facts by name: exit codes, the type of each JSON key, and the type of each metric."""

    def keys_of(self, label, value):
        if value is None:
            self.setdefault(label, None)
            return
        self[label] = _JSON_TYPES[type(value)]
        if isinstance(value, dict):
            for key, item in value.items():
                self.keys_of(f"{label}.{key}", item)
        elif isinstance(value, list):
            for item in value:
                self.keys_of(f"{label}[]", item)

    def step(self, label, running, code, *kinds):
        """Notes a command's exit code and its events of these kinds. Returns the last of the last kind."""
        self[f"{label}: exit code"] = running.finish().code
        assert running.code == code, f"{label}: {running.stderr}"
        event = None
        for kind in kinds:
            events = [event for event in running.events if event["event"] == kind]
            assert events, f"{label} gave no `{kind}` event"
            for event in events:
                self.keys_of(f"{label}: {kind}", event)
        return event

    def metrics(self, text):
        lines = [line.split() for line in text.splitlines() if line]
        types = {words[2]: words[3] for words in lines if words[:2] == ["#", "TYPE"]}
        for sample in (words[0] for words in lines if words[0] != "#"):
            name, _, labels = sample.rstrip("}").partition("{")
            # A metric may gain labels, since a query on the old ones still matches.
            self[f"metric {name}"] = types.get(name)
            self.update({f"metric {name}: {label}": "label" for label in labels.split(",") if label})

    def lacking(self, recorded):
        """The recorded facts that no longer hold. A key that was null there need only exist."""
        return {
            name: f"was {was}, is {self.get(name, 'gone')}"
            for name, was in recorded.items()
            if name not in self or was not in (None, self[name])
        }


def transfer(notes, client, server):
    """The client fetches from the server's seeder: part of a folder, then the rest."""
    content = samples.long_listing() | samples.album()
    samples.write(server.folder / "source", content)
    copy = client.folder / "copy"
    seeder = server.serve("seed", "source")
    link = seeder.ready["link"]

    # The limit makes the fetch last long enough to report progress.
    part = client.run("fetch", link, "-o", copy, "--only", "cover", "--download-limit", "300K")
    notes.step("fetch", part, 0, "progress", "complete")
    assert samples.read(copy) == {"cover": content["cover"]}
    notes.step("fetch over another copy", client.run("fetch", link, "-o", copy), 4, "error")
    client.result(
        "complete", "fetch", seeder.ready["id"], "--peer", seeder.address, "-o", copy, "--overwrite"
    )
    assert samples.read(copy) == content
    notes.step("seed until SIGTERM", seeder.stop(signal.SIGTERM), 0, "ready")


def daemon(notes, client, server):
    """The client's commands control the server's node, which mirrors a share of the client's seeder."""
    folder, state = server.folder, server.folder / "state"
    samples.write(folder / "site", samples.site())
    samples.write(folder / "note", samples.note())
    config = folder / "node.toml"
    config.write_text('upload_limit = "1G"\ndownload_limit = "1G"\n')
    node = server.start("node", "--config", config, "--state", state, "--metrics", "127.0.0.1:0")
    link = client.serve("seed", "site").ready["link"]
    when_ready(node)

    added = notes.step("add", client.run("add", "note", "--state", state), 0, "added")
    client.result("added", "add", link, "-o", "mirror", "--state", state)
    notes.keys_of("control status", client.settled_status(state))
    assert samples.read(folder / "mirror") == samples.site()
    notes.step("status", client.run("status", "--state", state), 0, "status")
    notes.step("remove", client.run("remove", added["id"][:11], "--state", state), 0, "removed")

    notes.keys_of("control add", control(state, "add", path=str(folder / "note")))
    notes.keys_of("control remove", control(state, "remove", id=link.rpartition("/")[2]))
    mirrored = control(state, "mirror", link=link, output=None, peers=[])
    notes.keys_of("control mirror", mirrored)
    refusal = control(state, "remove", id="no such share")
    notes.keys_of("control failure", refusal)
    notes["control failure: code"], notes["control version"] = refusal["code"], refusal["version"]

    get(node.ready["metrics"], "/healthz")
    notes.metrics(get(node.ready["metrics"], "/metrics"))
    for text, kind in [
        ("lan = false\nupload_limit = '2G'", "reloaded"),
        ("no_such_key = 1", "reload_failed"),
    ]:
        config.write_text(text)
        node.process.send_signal(signal.SIGHUP)
        node.wait_for(kind)
    notes.step("node until SIGTERM", node.stop(signal.SIGTERM), 0, "ready", "reloaded", "reload_failed")


def storage(notes, client, server):
    """The client keeps data on the server's nodes, and the server's own commands read it back."""
    folder, key = client.folder, ["--cluster-key", "cluster.key"]
    content = samples.site() | {"bulk": samples.noise("bulk", 100_000)}
    samples.write(folder / "site", content)
    notes.step("keygen", client.run("keygen", "cluster.key"), 0, "key")
    nodes = server.storage_nodes(3)
    addresses = [node.address for node in nodes]
    (folder / "nodes.txt").write_text("\n".join(addresses))

    # The limit makes it last over a second, after which it reports progress.
    flags = ["--node-list", "nodes.txt", "--priority", "*.db", "--upload-limit", "150K", *key]
    link = notes.step("scatter", client.run("scatter", "site", *flags), 0, "progress", "scattered")["link"]
    _deposit(notes, client, server, addresses)
    notes.keys_of("control status", control(folder / "node0", "status"))

    # A stopped node is as silent as a dead one, and nothing else can take its port.
    for node in nodes[1:]:
        node.process.send_signal(signal.SIGSTOP)
    fetch, health = client.start("fetch", link, "-o", "part"), client.start("health", link)
    assert client.python(_FETCH_IN_PART.format(link=link)) == "[1] [2]\n"
    error = notes.step("fetch of one level", fetch, 5, "error")
    assert (error["recovered"], error["lost"]) == ([1], [2])
    assert samples.read(folder / "part") == {"index.db": content["index.db"]}
    assert sorted(notes.step("health of one level", health, 5, "health")["silent"]) == sorted(addresses[1:])

    nodes[1].process.send_signal(signal.SIGCONT)
    repaired = notes.step("repair", client.run("repair", link, *key), 0, "repaired")
    assert repaired["blocks_written"] and repaired["missing_blocks"] == repaired["damaged_blocks"] == 0
    server.result("complete", "fetch", repaired["link"], "-o", "copy")
    assert samples.read(folder / "copy") == content

    nodes[2].process.send_signal(signal.SIGCONT)
    discard = client.run("discard", repaired["link"], "--node-list", "nodes.txt", *key)
    assert notes.step("discard", discard, 0, "discarded")["nodes"] == 3


def _deposit(notes, client, server, addresses):
    """Each version adds a deposit to one slot, so they must agree on its places and factors."""
    readings = samples.readings()
    samples.write(client.folder / "readings", readings)
    producers = "".join(f'[[producer]]\nname = "{name}"\nsize = "8K"\n' for name in readings)
    plan = f'name = "tour"\ncluster_key = "cluster.key"\nnodes = {json.dumps(addresses)}\n{producers}'
    (client.folder / "plan.toml").write_text(plan)
    server.result("deposited", "deposit", "plan.toml", "readings/alarm", "--slot", 7)
    notes.step("deposit", client.run("deposit", "plan.toml", "readings/north", "--slot", 7), 0, "deposited")
    notes.step("collect", client.run("collect", "plan.toml", "--slot", 7), 0, "collected")
    assert samples.read(client.folder / "tour-7") == {name: readings[name] for name in ("alarm", "north")}


def failures(notes, program):
    notes.step("an unknown flag", program.run("fetch", "--no-such-flag"), 2, "error")
    notes.step("status with no node", program.run("status", "--state", "state"), 3, "error")
    with open(program.folder / "sparse", "wb") as file:
        file.truncate(1 << 38)  # Far more than is hashed in the second before the first event.
    seeder = program.start("seed", "sparse")
    seeder.wait_for("hashing")
    notes.step("seed until SIGINT", seeder.stop(signal.SIGINT), 130, "hashing", "error")
    (program.folder / "sparse").unlink()


def scenarios(notes, program):
    small = ["--size", "20K"]
    notes.step("simulate", program.run("simulate", "lossy", *small), 0, "report")
    notes.step("cluster", program.run("cluster", "--seeders", 1, "--fetchers", 1, *small), 0, "report")


def codes(notes, program):
    for kind, flags in {
        "overhead": ["--code", "hb", "--blocks", 20, "--trials", 2],
        "tanner": ["--best", 4, 2],
        "priority": ["--sizes", "5,40", "--want", "40:1", "--trials", 2],
    }.items():
        notes.step(f"codes {kind}", program.run("codes", kind, *flags), 0, kind)


def identify(program):
    """The id and link of each sample, with the seeder's address left out."""
    shares = samples.identified()
    samples.write(program.folder / "shares", shares)
    seeder = program.start("seed", *(f"shares/{name}" for name in shares))
    events = [seeder.wait_for("ready") for _ in shares]
    return {event["link"].replace(event["listen"][0], "ADDRESS"): event["id"] for event in events}


def summary(status, folder):
    """What a node's status should say again after a restart, with paths relative to `folder`."""
    shares = {
        os.path.relpath(os.path.realpath(share["path"].replace(HERE, str(folder))), folder.resolve()): {
            key: share[key] for key in ("id", "link", "mirror", "configured", "total")
        }
        for share in status["shares"]
    }
    stored = status["storage"] and {
        "quota": status["storage"]["quota"],
        "slots": status["storage"]["slots"],
        "scattered": {share["id"]: share["name"] for share in status["storage"]["scattered"]},
    }
    kept = {key: status[key] for key in ("listen", "identity", "upload_limit", "download_limit")}
    return kept | {"shares": shares, "storage": stored}


# Those with a client and a server also test two versions against each other.
PAIRED = {tour.__name__: tour for tour in (transfer, daemon, storage)}
SINGLE = {tour.__name__: tour for tour in (failures, scenarios, codes)}
