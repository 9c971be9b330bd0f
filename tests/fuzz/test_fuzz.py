"""A fixed number of seeded cases for each target, and a few of each under the sanitizers."""

import os
import subprocess
import sys

import pytest
from fuzz import sanitize
from fuzz.targets import NATIVE, NETWORK, TARGETS, run_case

from p2pfountain import kernels


@pytest.mark.parametrize("name", TARGETS)
def test_seeded_cases(name):
    if TARGETS[name] in NATIVE and not kernels.compiled():
        pytest.skip("the C kernels are not built")
    if name == "pump" and sys.platform != "linux":
        pytest.skip("the pump is for Linux")
    for case in range(
        8 if TARGETS[name] in NETWORK else 30 if name == "pump" else 60 if TARGETS[name] in NATIVE else 300
    ):
        run_case(name, 0, case)


@pytest.mark.parametrize(
    ("sanitizer", "names"), [("address", [target.__name__ for target in NATIVE]), ("thread", ["pump"])]
)
def test_the_extensions_under_the_sanitizers(sanitizer, names):
    if sys.platform != "linux" or not sanitize.runtime(sanitizer):
        (pytest.fail if os.environ.get("P2PFOUNTAIN_CI") == "1" else pytest.skip)(
            "needs gcc's libasan and libtsan on Linux"
        )
    command = [sys.executable, sanitize.ROOT / "tests/fuzz/run.py", *names, "--cases=40"]
    run = subprocess.run([*command, "--sanitize", sanitizer], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(": 40 cases") == len(names)
