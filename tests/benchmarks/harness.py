"""What the benchmarks share: real `p2pfountain` processes, and files in memory where there is room."""

import contextlib
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MIB = 1 << 20
COMMAND = [sys.executable, "-m", "p2pfountain"]


class Bench(contextlib.ExitStack):
    """Owns a scratch folder and every process started through it."""

    def __enter__(self):
        super().__enter__()
        memory = "/dev/shm" if os.path.isdir("/dev/shm") else None
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=memory, prefix="p2pfountain-")))
        return self

    def file(self, size, name="data.bin"):
        path = self.folder / name
        with path.open("wb") as out:
            for start in range(0, size, MIB):
                out.write(os.urandom(min(MIB, size - start)))
        return path

    def start(self, command, **options):
        process = subprocess.Popen(list(map(str, command)), text=True, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def peer(self, *words, inside=(), host="127.0.0.1", env=None):
        command = [
            *inside,
            *COMMAND,
            *words,
            "--listen",
            f"{host}:0",
            "--state",
            self.folder / "state",
            "--json",
        ]
        began = time.monotonic()
        return Peer(self.start(command, stdout=subprocess.PIPE, env={**os.environ, **(env or {})}), began)

    def seed(self, path, *words, **options):
        peer = self.peer("seed", path, *words, **options)
        ready = peer.wait("ready")
        peer.link, peer.address = ready["link"], ready["listen"][0]
        return peer

    def fetch(self, seeders, *words, **options):
        out = Path(tempfile.mkdtemp(dir=self.folder)) / "copy"
        others = [word for seeder in seeders[1:] for word in ("--peer", seeder.address)]
        peer = self.peer("fetch", seeders[0].link, "-o", out, *others, *words, **options)
        peer.out = out
        return peer


class Peer:
    def __init__(self, process, began):
        self.process, self.began = process, began

    def wait(self, name, when=lambda event: True):
        """The next such event, with `at`: the seconds since the command was started."""
        for line in self.process.stdout:
            event = json.loads(line)
            if event["event"] == name and when(event):
                return event | {"at": time.monotonic() - self.began}
        sys.exit(f"a process ended before its {name} event")

    def finish(self, original):
        """The `complete` event of a fetch of one file, once its copy has been compared and removed."""
        done = self.wait("complete")
        if not filecmp.cmp(original, self.out, shallow=False):
            sys.exit("the copy differs from its source")
        self.out.unlink()
        return done

    def peak_mib(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
