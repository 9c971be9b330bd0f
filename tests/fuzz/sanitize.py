"""A scratch copy of the project whose extensions are built with a sanitizer."""

import os
import shutil
import subprocess
import sysconfig
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Unoptimised, because the unrolled XOR loops are slow to compile with the sanitizers.
FLAGS = ["-O0", "-g", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
SANITIZERS = {"address": ("address,undefined", "libasan.so"), "thread": ("thread", "libtsan.so")}


def runtime(sanitizer="address"):
    """The path of the sanitizer's library, or None."""
    if not shutil.which("gcc"):
        return None
    path = subprocess.check_output(["gcc", f"-print-file-name={SANITIZERS[sanitizer][1]}"], text=True).strip()
    return path if os.path.isabs(path) else None


def copy(folder):
    """Bytecode is copied too, since compiling it under a sanitizer takes seconds."""
    for name in ("p2pfountain", "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.so"))


def build(folder, sanitizer="address"):
    """Compile the copy in `folder`, and return the environment that can load it."""

    def compile_one(module):
        out = module["name"].replace(".", "/") + ".abi3.so"
        include = "-I" + sysconfig.get_path("include")
        flags = [*FLAGS, f"-fsanitize={SANITIZERS[sanitizer][0]}"]
        subprocess.run(["gcc", *flags, include, *module["sources"], "-o", out], cwd=folder, check=True)

    modules = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]
    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_one, modules))
    return os.environ | {
        "LD_PRELOAD": runtime(sanitizer),
        # Python's own allocator would hide the ends of small buffers, and it frees little at exit.
        "PYTHONMALLOC": "malloc",
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=32:malloc_context_size=5:abort_on_error=1",
        "UBSAN_OPTIONS": "print_stacktrace=1:abort_on_error=1",
        "TSAN_OPTIONS": "halt_on_error=1",
        "P2PFOUNTAIN_NO_C": "",
    }
