"""The released versions, and how to build one from git history.

To add a release, give its commit in `RELEASES` and run `record.py`. Every test here then runs for it too.
`python tests/release/releases.py` builds them all ahead of the tests, which otherwise do so on first use.
"""

import compileall
import fcntl
import functools
import io
import json
import os
import shlex
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
from pathlib import Path

# Each has a folder in `fixtures/`, which `record.py` writes once. Neither changes afterwards.
RELEASES = {
    "0.1.0": "cae232740422de244f591dd814c1c477c22b0db7",
}

FIXTURES = Path(__file__).resolve().parent / "fixtures"
REPOSITORY = FIXTURES.parents[2]

_LIST_IMPORTS = """
import importlib, sys
import p2pfountain
p2pfountain.Node
for name in sys.argv[1:]:
    importlib.import_module(name)
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] == "p2pfountain":
        print(module.__file__)
"""


class Unavailable(Exception):
    """This machine lacks the history or the tools to build a release."""


def recorded(release, name):
    """The contents of one of a release's JSON fixtures."""
    return json.loads((FIXTURES / release / f"{name}.json").read_text(encoding="utf-8"))


def unpack(archive, folder):
    """Extracts one of the project's own tar files, given as bytes, with its modes and symlinks."""
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = lambda member, path: member
        tar.extractall(folder)


def environment(root):
    """The variables that make this interpreter import the package in `root`, not the installed one."""
    return {"PYTHONPATH": str(root)}


def in_history(release):
    try:
        _run_tool(["git", "cat-file", "-e", RELEASES[release]], REPOSITORY, "git history")
    except Unavailable:
        return False
    return True


@functools.cache
def build(release):
    """Returns a folder with the release's docs and its package, compiled for this interpreter.

    The build is kept under `$P2PFOUNTAIN_RELEASES`, by default `build/releases`. It needs no network, since
    the release runs on this environment's dependencies. Any number of processes may ask at once.
    """
    cache = Path(os.environ.get("P2PFOUNTAIN_RELEASES") or REPOSITORY / "build" / "releases").absolute()
    root = cache / f"{RELEASES[release][:12]}-{sysconfig.get_config_var('SOABI')}"
    cache.mkdir(parents=True, exist_ok=True)
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                _build_in(Path(scratch, "draft"), RELEASES[release])
                Path(scratch, "draft").rename(root)
    _check_imports(root)
    return root


def _build_in(root, commit):
    archive = _run_tool(
        ["git", "archive", commit, "p2pfountain", "pyproject.toml", "docs"],
        REPOSITORY,
        f"git history with commit {commit[:7]} (in a shallow clone, run `git fetch --unshallow`)",
    )
    unpack(archive, root)
    compiler = shlex.split(os.environ.get("CC", "cc"))
    flags = ["-shared", "-fPIC", "-O1", f"-I{sysconfig.get_path('include')}"]
    if sys.platform == "darwin":
        flags += ["-undefined", "dynamic_lookup"]
    for extension in _extensions(root):
        output = extension["name"].replace(".", "/") + ".abi3.so"
        words = [*compiler, *flags, *extension["sources"], "-o", output]
        _run_tool(words, root, "a C compiler and Python's headers")
    compileall.compile_dir(root, quiet=1)


def _run_tool(words, folder, needed):
    try:
        return subprocess.run(words, cwd=folder, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip()
    except FileNotFoundError as error:
        cause = str(error)
    raise Unavailable(f"building a release needs {needed}: {cause}")


def _extensions(root):
    return tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]


def _check_imports(root):
    """If the installed package stood in for the release, the tests would compare it with itself and pass."""
    names = [extension["name"] for extension in _extensions(root)]
    files = subprocess.check_output(
        [sys.executable, "-c", _LIST_IMPORTS, *names],
        cwd=root.parent,
        env=os.environ | environment(root),
        text=True,
    ).splitlines()
    foreign = [file for file in files if not Path(file).is_relative_to(root)]
    if foreign or len(files) <= len(names):
        raise RuntimeError(f"the release in {root} imports code from elsewhere: {foreign}")


if __name__ == "__main__":
    try:
        for release in RELEASES:
            print(f"release {release} is in {build(release)}")
    except Unavailable as error:
        sys.exit(str(error))
