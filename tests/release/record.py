"""Has a release write its fixtures, and records its interfaces. Run once for each release, on Linux:

    cd tests && python -m release.record VERSION

The settings below should use every key that the newest release documents.
"""

import contextlib
import json
import re
import shutil
import signal
import sys
import tarfile
import tempfile
from pathlib import Path

from conftest import Command
from release import releases, samples, tours
from release.programs import Program, control
from release.tours import HERE

# Enough that a fetch which took them again could not be mistaken for one with a little surplus.
SAVED_BLOCKS = 200

CONFIG = """\
version = 1
listen = "127.0.0.1:0"
state = "mirror"
upload_limit = "100Mbit"
download_limit = "20M"
metrics = "127.0.0.1:0"
lan = false
dht = false
dht_bootstrap = []
cluster_key = "cluster.key"
quota = "1.5MB"
directory = "mirrors"
log_level = "warning"

[[share]]
path = "album"

[[share]]
link_file = "readings.link"

[[share]]
link = "{id}"
output = "configured-note"
peers = ["{address}"]
"""

PLAN = """\
version = 1
name = "weather"
cluster_key = "cluster.key"
nodes = {nodes}
code = "plc"
redundancy = 4
block_size = 256
sparse = true
slot = "10min"

[[producer]]
name = "alarm"
level = 1
size = "1K"

[[producer]]
name = "north"
level = 2
size = "8K"

[[producer]]
name = "south"
level = 2
size = 6000

[[wish]]
nodes = 1
levels = 1

[[wish]]
blocks = 150
levels = 2
"""

SCENARIOS = {
    "swarm.toml": """\
version = 1
name = "every key"
size = "100K"
seeders_leave_after = 100
patience = "1min"
time_limit = "1h"
random_seed = 5
payloads = true

[link]
rate = "5Mbit"
rtt = 40

[links.dsl]
up = "2Mbit"
down = "1M"
queue = 80
policed = true
jitter = "2ms"
loss = "1%"
burst = 2
reorder = 0.01
duplicate = 0.01
mtu = 1400

[[group]]
role = "seeder"

[[group]]
name = "liar"
role = "seeder"
lie = "rarely"
lifetime = { fixed = 1 }
rejoin = "never"

[[group]]
name = "office"
role = "fetcher"
count = 2
link = { rate = "unlimited" }
start = 0.1
spread = 0.5
leaves_when_done = true

[[group]]
name = "homes"
role = "fetcher"
count = 2
link = "dsl"
arrival_rate = 5
lifetime = { trace = "sessions.csv", column = "seconds" }
downtime = { mean = "2s", shape = 0.6 }
rejoin = "without-work"

[[partition]]
groups = ["homes"]
start = 0.2
end = 1
""",
    "sessions.csv": "peer,seconds\na,12.5\nb,340\n",
    "storage.toml": """\
version = 1
name = "every storage key"
random_seed = 5
patience = 5

[link]
rtt = 20

[storage]
nodes = 4
code = "slc"
redundancy = 2.5
trials = 1
rounds = 1
turnover = "25%"
repair = true

[[level]]
name = "index"
size = "2K"

[[level]]
size = "18K"
""",
}


@contextlib.contextmanager
def fresh(release):
    """The release's command, in an empty folder."""
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryDirectory() as own_folder,
        contextlib.closing(Command(Path(folder), Path(own_folder))) as command,
    ):
        yield Program(command, Path(folder), release)


def save(path, value):
    path.write_text(json.dumps(value, indent=1, sort_keys=True) + "\n")


def pack(path, folder, names):
    """Archives keep the modes, hidden names and empty folders that git and ignore rules would lose."""

    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(path, "w:xz") as tar:
        for name in names:
            tar.add(folder / name, name, filter=anonymous)


def stop(*nodes):
    for node in nodes:
        assert node.stop(signal.SIGTERM).code == 0, node.stderr


def record_nodes(program, out):
    """A node with added shares, one with a configuration and mirrors, and a fetch that was killed."""
    folder = program.folder
    shared = samples.write_shared(folder)
    origin = program.serve("node", "--state", "origin")
    added = {name: control(folder / "origin", "add", path=f"{HERE}/{name}")["share"] for name in shared}
    album, site = added["album"], added["site"]

    program.result("key", "keygen", "cluster.key")
    (folder / "readings.link").write_text(added["readings"]["link"] + "\n")
    (folder / "node.toml").write_text(CONFIG.format(id=added["note"]["id"], address=origin.address))
    mirror = program.serve("node", "--config", "node.toml")
    control(folder / "mirror", "mirror", link=site["link"], output=f"{HERE}/added-site", peers=[])
    status = {name: program.settled_status(name) for name in ("origin", "mirror")}
    stop(mirror)

    saved = leave_unfinished(program, album)
    stop(origin)
    names = ["origin", "mirror", "added-site", "node.toml", "readings.link", "cluster.key"]
    pack(out / "nodes.tar.xz", folder, [*names, ".copy.p2pfountain"])
    summaries = {name: tours.summary(status[name], folder) for name in status}
    save(out / "nodes.json", {"nodes": summaries, "unfinished": {"id": album["id"], "saved_blocks": saved}})


def leave_unfinished(program, album):
    """Kills a fetch that has verified the album's cover, and saved some blocks of its film and a peer."""
    work, cover = program.folder / ".copy.p2pfountain", samples.album()["cover"]

    def saved_blocks():
        return sum(path.stat().st_size for path in work.glob("*/scratch/*.blocks")) // samples.BLOCK_SIZE

    def has_cover():
        return any(path.read_bytes() == cover for path in work.glob("*/data/cover"))

    def far_enough(event):
        return saved_blocks() >= SAVED_BLOCKS * (1 if has_cover() else 2)

    # A fetch saves only the peers that it was not given. So it is given a mirror, which is too slow to
    # finish, and learns of the origin from that one.
    slow = program.serve("node", "--state", "slow", "--download-limit", "5K")
    control(program.folder / "slow", "mirror", link=album["link"], output=None, peers=[])
    flags = ["--peer", slow.address, "-o", "copy", "--download-limit", "100K"]

    # A fetch takes the segments in an order of its own, and only one order leaves a small fixture.
    for _ in range(20):
        fetch = program.start("fetch", album["id"], *flags)
        fetch.wait_for("progress", far_enough)
        fetch.stop(signal.SIGKILL)
        saved = sorted(path.name for path in work.glob("*/scratch/*"))
        if has_cover() and len(saved) == 2 and saved[1] == "peers" and saved_blocks() >= SAVED_BLOCKS:
            stop(slow)
            return saved_blocks()
        shutil.rmtree(work)
    raise RuntimeError("no fetch finished the small segment first, and saved a peer")


def record_cluster(program, out):
    """Three storage nodes, with a share in each code and a slot that one producer has yet to deposit in."""
    folder = program.folder
    samples.write(folder / "site", samples.site())
    samples.write(folder / "readings", samples.readings())
    program.result("key", "keygen", "cluster.key")
    nodes = program.storage_nodes(3)
    addresses = [node.address for node in nodes]

    shares = {}
    for code in ("online", "small", "hb", "slc", "plc"):
        flags = ["--code", code, "--cluster-key", "cluster.key", *(f"--node={at}" for at in addresses)]
        flags += ["--priority", "*.db"] if code in ("slc", "plc") else []
        link = program.result("scattered", "scatter", "site", *flags)["link"]
        shares[code] = {"link": link, "blocks": program.result("health", "health", link)["blocks"]}
    (folder / "plan.toml").write_text(PLAN.format(nodes=json.dumps(addresses)))
    for producer in ("alarm", "north"):
        program.result("deposited", "deposit", "plan.toml", f"readings/{producer}", "--slot", 7)

    names = [f"node{number}" for number in range(len(nodes))]
    summaries = {name: tours.summary(control(folder / name, "status"), folder) for name in names}
    stop(*nodes)
    pack(out / "cluster.tar.xz", folder, [*names, "cluster.key", "plan.toml"])
    save(out / "cluster.json", {"nodes": summaries, "shares": shares})


def record_scenarios(program, out):
    (out / "scenarios").mkdir()
    for name, text in SCENARIOS.items():
        (out / "scenarios" / name).write_text(text)
    reports = {}
    for path in sorted(out.glob("scenarios/*.toml")):
        notes = tours.Notes()
        notes.step("simulate", program.run("simulate", path), 0, "report")
        reports[path.name] = notes
    save(out / "scenarios.json", reports)


def record_interfaces(program, out):
    save(out / "ids.json", tours.identify(program))
    save(out / "commands.json", program.probe("commands"))
    save(out / "api.json", program.probe("api"))


def record_examples(release, out):
    pages = sorted((releases.build(release) / "docs").rglob("*.md"))
    found = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in pages}
    save(out / "examples.json", {name: examples for name, examples in found.items() if examples})


def record_tours(release, out):
    recorded = {}
    for name, tour in (tours.PAIRED | tours.SINGLE).items():
        with fresh(release) as program:
            recorded[name] = tours.Notes()
            tour(recorded[name], *[program] * (2 if name in tours.PAIRED else 1))
    save(out / "tours.json", recorded)


def main(release):
    final = releases.FIXTURES / release
    if final.exists():
        sys.exit(f"{final} exists, and a release's fixtures never change. Delete it to record them again.")
    with tempfile.TemporaryDirectory() as draft:
        out = Path(draft, release)
        out.mkdir()
        for record in (record_interfaces, record_scenarios, record_nodes, record_cluster):
            with fresh(release) as program:
                record(program, out)
        record_examples(release, out)
        record_tours(release, out)
        shutil.copytree(out, final)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in releases.RELEASES:
        sys.exit(f"Give one of the versions in releases.py: {', '.join(releases.RELEASES)}.")
    main(sys.argv[1])
