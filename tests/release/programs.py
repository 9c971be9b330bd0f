"""Runs one version of p2pfountain, main or a release, through its public interfaces and on loopback only."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from release import releases

# Only a hung process ever waits this long; no test asserts how fast anything is.
PATIENCE = 60

_LISTENING = {"seed", "fetch", "node", "scatter", "health", "repair", "discard", "deposit", "collect"}


class Program:
    """A version's command, run in `folder`. `command` is the fixture that owns the processes."""

    def __init__(self, command, folder, release=None):
        self._command, self.folder = command, folder
        # numpy's idle threads spin for a while at import, in each of more than a hundred processes.
        self._environment = {"OPENBLAS_NUM_THREADS": "1"}
        if release:
            self._environment |= releases.environment(releases.build(release))

    def start(self, *words):
        listen = ["--listen", "127.0.0.1:0"] if words[0] in _LISTENING else []
        return self._command.start(*words, *listen, "--json", env=self._environment)

    def run(self, *words):
        return self.start(*words).finish()

    def result(self, kind, *words):
        """The event of that kind from a command that must succeed."""
        return result_of(self.run(*words), kind)

    def serve(self, *words):
        """A seeder or node that is ready, with that event as `ready`, and its `address`."""
        return when_ready(self.start(*words))

    def storage_nodes(self, count):
        """Nodes on the folders `node0` and up, with the key in `cluster.key`."""
        flags = ["--cluster-key", "cluster.key", "--quota", "10M"]
        started = [self.start("node", "--state", f"node{number}", *flags) for number in range(count)]
        return [when_ready(node) for node in started]

    def status_when(self, state, holds):
        """The status of the node on that state folder, once `holds` is true of each of its shares."""
        if not all(map(holds, control(self.folder / state, "status")["shares"])):
            watch = self.start("status", "--watch", "--state", state)
            # It reports every second, whether or not anything has changed.
            reports = (watch.wait_for("status") for _ in range(PATIENCE))
            assert any(all(map(holds, report["shares"])) for report in reports), watch.lines[-1]
            watch.stop(signal.SIGTERM)
        return control(self.folder / state, "status")

    def settled_status(self, state):
        return self.status_when(state, lambda share: share["state"] == "seeding")

    def python(self, source):
        """What a script prints, when it imports this version."""
        done = subprocess.run(
            [sys.executable, "-c", source],
            cwd=self.folder,
            env=os.environ | self._environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def probe(self, name):
        """The JSON that one of the scripts in `probes/` prints."""
        return json.loads(self.python((Path(__file__).parent / "probes" / f"{name}.py").read_text()))


def when_ready(running):
    running.ready = running.wait_for("ready")
    running.address = running.ready["listen"][0]
    return running


def result_of(running, kind):
    assert running.finish().code == 0, running.stderr
    return next(event for event in running.events if event["event"] == kind)


def control(state, command, **arguments):
    """A node's answer to one request on its control socket."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        with contextlib.chdir(state):  # The whole path may be too long for a socket's address.
            connection.connect("control")
        connection.sendall(json.dumps({"version": 1, "command": command, **arguments}).encode() + b"\n")
        with connection.makefile("rb") as stream:
            return json.loads(stream.readline())


def get(address, path):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        assert response.status == 200
        return response.read().decode()


def cannot_run(reason):
    (pytest.fail if os.environ.get("P2PFOUNTAIN_CI") == "1" else pytest.skip)(reason)
