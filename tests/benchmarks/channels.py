"""How soon the followers of a channel begin a new version, and have it: real processes on loopback."""

import json
import os
import queue
import statistics
import subprocess
import sys
import threading
import time

from harness import COMMAND, MIB, Bench, arguments


class Followers:
    """Reads the events of many processes, and notes when each came."""

    def __init__(self, peers):
        self.peers, self._events = peers, queue.Queue()
        for peer in peers:
            threading.Thread(target=self._read, args=(peer,), daemon=True).start()

    def _read(self, peer):
        for event in map(json.loads, peer.stdout):
            self._events.put(event | {"at": time.time()})

    def wait(self, version):
        """The seconds from its signing until the last of them has begun that version, and has it."""
        begun, complete = [], []
        while len(complete) < len(self.peers):
            event = self._events.get(timeout=120)
            if event["event"] == "error":
                sys.exit(event["message"])
            if event.get("version") == version:
                (begun if event["event"] == "version" else complete).append(event["at"] - event["published"])
        return max(begun), max(complete)


def measure(how, flags):
    with Bench() as bench:
        state, key, publisher = bench.folder / "state", bench.folder / "key", None
        if how == "add":
            (quiet := bench.folder / "node.toml").write_text('log_level = "warning"')
            bench.peer("node", "--config", quiet).wait("ready")

        def publish():
            nonlocal publisher
            if publisher:
                publisher.process.kill()
                publisher.process.wait()
            path = bench.file(int(flags.size * MIB))
            if how == "add":
                words = [*COMMAND, "add", path, "--publish", key, "--state", state, "--json"]
                return path, json.loads(subprocess.check_output(words))["channel"]
            if how == "seed, state lost":
                for record in state.glob("channels/*.publisher"):
                    os.unlink(record)
            publisher = bench.peer("seed", path, "--publish", key)
            return path, publisher.wait("ready")["channel"]

        _, channel = publish()
        outputs = [bench.output() for _ in range(flags.followers)]
        words = [*COMMAND, "fetch", channel, "--follow", "--listen", "127.0.0.1:0", "--json", "-o"]
        followers = Followers([bench.start([*words, out], stdout=subprocess.PIPE) for out in outputs])
        followers.wait(1)
        times = []
        for version in range(2, flags.versions + 2):
            time.sleep(1)
            path, _ = publish()
            times.append(followers.wait(version))
            if any(out.read_bytes() != path.read_bytes() for out in outputs):
                sys.exit("a copy differs from its source")
        cells = [
            f"{statistics.median(column):.2f} s, {max(column):.2f} s" for column in zip(*times, strict=True)
        ]
        print(f"{how:18} begun: {cells[0]}   complete: {cells[1]}", flush=True)


if __name__ == "__main__":
    flags = arguments(
        __doc__,
        followers=(20, "processes that run `fetch --follow`"),
        versions=(5, "new versions to time"),
        size=(1.0, "MiB of new random bytes in each"),
    )
    print("The last follower, from the signing of a version: median and worst.")
    for how in "add", "seed", "seed, state lost":
        measure(how, flags)
