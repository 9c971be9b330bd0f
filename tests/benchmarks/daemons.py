"""A daemon in a subprocess, on loopback, for the benchmarks of `node`."""

import contextlib
import json
import subprocess
import urllib.request

from harness import COMMAND

from p2pfountain.node.daemon.control import ask


class Daemon:
    def __init__(self, process, state):
        self.process, self._state = process, state
        self._web = json.loads(process.stdout.readline())["metrics"]

    def ask(self, command, **arguments):
        return ask(self._state, command, **arguments)

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self._web}/metrics", timeout=30) as response:
            lines = response.read().decode().splitlines()
        return {line.split()[0]: float(line.split()[1]) for line in lines if not line.startswith("#")}


@contextlib.contextmanager
def daemon(state):
    """It is killed with SIGKILL at the end of the block."""
    words = ["node", "--state", str(state), "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--json"]
    with (
        open(f"{state}.log", "ab") as log,
        subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE, stderr=log) as process,
    ):
        try:
            yield Daemon(process, state)
        finally:
            process.kill()
