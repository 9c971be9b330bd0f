"""Runs the real command in a subprocess, for any test that asks for the `command` fixture."""

import contextlib
import gc
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time

import pytest
from disks import Disks

# Only a hung process ever waits this long; no test asserts how fast anything is.
PATIENCE = 60


class Running:
    """One `p2pfountain` process, in a process group of its own."""

    def __init__(self, command, *, input, **options):
        self.lines = []
        self._unread = queue.Queue()
        self._stderr = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed in `close`)
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            text=True,
            start_new_session=True,
            **options,
        )
        self.process.stdin.write(input)
        self.process.stdin.close()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stdout:
            for line in self.process.stdout:
                self.lines.append(line.rstrip("\n"))
                self._unread.put(self.lines[-1])
        self._unread.put(None)

    def next_line(self):
        line = self._unread.get(timeout=PATIENCE)
        assert line is not None, f"the process ended: {self.stderr}"
        return line

    def wait_for(self, name, when=lambda event: True):
        """The next event of that name for which `when` holds."""
        while True:
            event = json.loads(self.next_line())
            if event["event"] == name and when(event):
                return event

    def wait_for_message(self, text):
        deadline = time.monotonic() + PATIENCE
        while text not in self.stderr:
            assert self.process.poll() is None and time.monotonic() < deadline, self.stderr
            time.sleep(0.02)

    def finish(self):
        self.code = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        return self

    def stop(self, number):
        self.process.send_signal(number)
        return self.finish()

    @property
    def events(self):
        return [json.loads(line) for line in self.lines]

    @property
    def stderr(self):
        return os.pread(self._stderr.fileno(), 1 << 20, 0).decode()

    @property
    def messages(self):
        """Standard error, less the notice that a machine with no compiler gets."""
        return [line for line in self.stderr.splitlines() if "slow path" not in line]

    def close(self):
        if self.process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.finish()
        self._stderr.close()


class Command:
    """Starts `p2pfountain` in the test's folder. `seed` and `fetch` are kept to loopback."""

    def __init__(self, folder, own_folder):
        self._folder = folder
        self._started = []
        self.temporary = own_folder / "tmp"
        self.temporary.mkdir()
        self._environment = os.environ | {
            "TMPDIR": str(self.temporary),
            "XDG_STATE_HOME": str(own_folder / "state"),
            "P2PFOUNTAIN_DEBUG": "",
        }

    def start(self, *arguments, input="", env=None, under=()):
        words = [str(argument) for argument in arguments]
        if words and words[0] in ("seed", "fetch") and "--listen" not in words:
            words += ["--listen", "127.0.0.1:0"]
        running = Running(
            [*under, sys.executable, "-m", "p2pfountain", *words],
            input=input,
            cwd=self._folder,
            env=self._environment | (env or {}),
        )
        self._started.append(running)
        return running

    def run(self, *arguments, **options):
        return self.start(*arguments, **options).finish()

    def seed(self, *arguments, **options):
        """A seeder that is ready, with its `link`, `id` and `address`."""
        seeder = self.start("seed", *arguments, "--json", **options)
        ready = seeder.wait_for("ready")
        seeder.link, seeder.id, seeder.address = ready["link"], ready["id"], ready["listen"][0]
        return seeder

    def close(self):
        for running in self._started:
            running.close()


@pytest.fixture
def command(tmp_path, tmp_path_factory):
    with contextlib.closing(Command(tmp_path, tmp_path_factory.mktemp("command"))) as command:
        yield command


@pytest.fixture
def disks():
    with Disks() as disks:
        yield disks


def pytest_collection_finish():
    """The collector would otherwise go over every test and module again and again, in each simulation."""
    gc.set_threshold(50_000)


def pytest_xdist_auto_num_workers(config):
    """One more than the processors, since many tests wait on processes."""
    return (os.cpu_count() or 1) + 1
