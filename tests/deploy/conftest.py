"""Stands in for a container engine: a read-only root, volumes, and a user with no privileges."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from lab import Lab, Shape, skip_reason

import p2pfountain

PATIENCE = 60
SCRIPTS = Path(sys.executable).parent
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", sys.base_prefix, sys.prefix, p2pfountain.__path__[0])


def _tool(name):
    if found := shutil.which(name, path=f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"):
        return found
    (pytest.fail if os.environ.get("P2PFOUNTAIN_CI") else pytest.skip)(f"this needs the `{name}` command")


@pytest.fixture
def tool():
    """Finds a command, or skips the test. In CI it fails it."""
    return _tool


class Box:
    """A root folder on one of the lab's hosts. Its mounts exist only for the processes run in it."""

    def __init__(self, lab, host, root, user):
        self._lab, self.host, self.root, self.user = lab, host, root, user
        self.environment = {"PATH": f"{SCRIPTS}:/usr/bin:/bin", "LANG": "C.UTF-8"}
        self.folder, self.mounts = "/", {}
        self.log = root.with_suffix(".log")
        self._started = []
        self.write("/etc/nsswitch.conf", "hosts: files\n")
        self.write("/etc/host.conf", "multi on\n")
        # Without this, ctypes looks for libc by running the compiler, in a temporary folder.
        shutil.copy("/etc/ld.so.cache", root / "etc")
        for path in filter(os.path.exists, _SYSTEM):
            self.mount(path, path, writable=False)
        self.mount("/dev", "/dev", writable=False)
        self.mount("/proc", "/proc", writable=False)

    def path(self, inside):
        """Where a path of the box is, seen from outside."""
        for target, (source, _) in self.mounts.items():
            if Path(inside).is_relative_to(target):
                return source / Path(inside).relative_to(target)
        return self.root / str(inside).lstrip("/")

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(text)

    def mount(self, source, target, *, writable):
        (self.root / target.lstrip("/")).mkdir(parents=True, exist_ok=True)
        self.mounts[target] = Path(source), writable

    def volume(self, target, mode=0o755):
        """A writable folder that the box's user owns."""
        path = self.root / target.lstrip("/")
        path.mkdir(mode, parents=True, exist_ok=True)
        os.chown(path, self.user, self.user)
        self.mount(path, target, writable=True)

    def _words(self, words, user, capabilities):
        # Volumes come from outside the read-only view of the root, so they stay writable.
        view = self.root.with_suffix(".view")
        view.mkdir(exist_ok=True)
        steps = [["mount", "--bind", "-o", "ro", self.root, view]]
        for target, (source, writable) in self.mounts.items():
            steps.append(["mount", "--bind", "-o", "rw" if writable else "ro", source, f"{view}{target}"])
        kept = ",".join(["-all", *(f"+{name.lower()}" for name in capabilities)])
        steps.append(
            [
                *("exec", "chroot", view, "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"),
                *("--no-new-privs", f"--bounding-set={kept}", "env", "-i", "-C", self.folder),
                *(f"{name}={value}" for name, value in self.environment.items()),
                *words,
            ]
        )
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        return [*self.host.inside, "unshare", "--mount", "sh", "-c", script]

    def run(self, *words, user=None, capabilities=()):
        """The output of a command that must succeed."""
        words = self._words(words, self.user if user is None else user, capabilities)
        done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, *words):
        with self.log.open("a") as log:
            process = subprocess.Popen(
                self._words(words, self.user, ()), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._lab.enter_context(process)
        self._lab.callback(process.kill)
        self._started.append(process)
        return process

    def wait_until(self, holds):
        deadline = time.monotonic() + PATIENCE
        while not holds():
            assert self._started[-1].poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.05)

    def get(self, url):
        """Raises unless the answer is a success."""
        program = "import sys, urllib.request as web; print(web.urlopen(sys.argv[1]).read().decode())"
        return self.run("python", "-c", program, url)


@pytest.fixture
def boxes(tmp_path):
    """Makes that many boxes on one subnet."""
    if reason := skip_reason():
        pytest.skip(reason)
    for name in ("unshare", "setpriv", "chroot"):
        _tool(name)
    with Lab() as lab:
        lab.callback(os.umask, os.umask(0o022))

        def make(count, user):
            hosts = lab.join([Shape()] * count).hosts if count > 1 else [lab.alone()]
            return [Box(lab, host, tmp_path / f"box{n}", user) for n, host in enumerate(hosts)]

        yield make
