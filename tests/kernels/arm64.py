"""Runs the kernel tests on an emulated arm64 processor: python tests/kernels/arm64.py [pytest arguments]

It needs Debian, with the packages qemu-user, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross, but not
root. Debian's arm64 Python and the arm64 wheels are unpacked in a scratch folder, and the extensions are
compiled in a copy of the package there.

A kernel that gives the right bytes may still be the wrong kernel. So qemu lists the instructions that it
runs in each vector kernel, and the run fails unless NEON instructions are among them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
COMPILER, SYMBOLS, EMULATOR = "aarch64-linux-gnu-gcc", "aarch64-linux-gnu-nm", "qemu-aarch64"
# The first 64-bit Raspberry Pi's processor: nothing that came after ARMv8.0 may be relied on.
PROCESSOR = "cortex-a53"
TOOL_PACKAGES = "qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
DEBIAN_PACKAGES = ["python3", "libpython3-dev", "libstdc++6"]
TEST_PACKAGES = ["galois", "hypothesis", "pytest", "pytest-trio", "pytest-xdist"]

# For each vector kernel: its extension, its C function, a call that names no kernel, and a NEON
# instruction that the call must reach there.
PROBES = [
    ("_coding", "xor_plain", "xor_blocks(bytearray(1184), bytes(2368), [0, 1])", "eor"),
    ("_field", "loop_neon", "multiply_add(bytearray(1184), 2, bytes(1184))", "tbl"),
]


def run(*command: str | Path, cwd: Path | None = None) -> str:
    """Run a command and return its output, or end with that output if it fails."""
    result = subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        sys.exit(f"{result.stdout}{command[0]} failed with code {result.returncode}")
    return result.stdout


def unpack_python(apt: Path, system: Path) -> str:
    """Unpack arm64 Python into `system`, and return its version. apt keeps its state in `apt`."""
    for folder in "lists/partial", "archives/partial":
        (apt / folder).mkdir(parents=True)
    (apt / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Acquire::Languages": "none",
        "Dir::State": apt,
        "Dir::State::status": apt / "status",
        "Dir::Cache": apt,
        "Debug::NoLocking": "true",
    }
    apt_get = ["apt-get", *(f"--option={name}={value}" for name, value in settings.items())]
    run(*apt_get, "update")
    run(*apt_get, "install", "--yes", "--download-only", "--no-install-recommends", *DEBIAN_PACKAGES)
    for package in (apt / "archives").glob("*.deb"):
        run("dpkg-deb", "--extract", package, system)
    if not (system / "lib").exists():  # where programs look for the loader
        (system / "lib").symlink_to("usr/lib")
    return (system / "usr/bin/python3").resolve().name.removeprefix("python")


def install_wheels(version: str, target: Path) -> None:
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))]  # up to Debian 12's
    run(
        *(sys.executable, "-m", "pip", "install", "--no-compile", "--only-binary=:all:"),
        *(f"--target={target}", f"--python-version={version}"),
        *(f"--platform={platform}_aarch64" for platform in platforms),
        *PROJECT["project"]["dependencies"],
        *TEST_PACKAGES,
    )


def build(system: Path, version: str, tree: Path) -> list[str]:
    """Copy the package and the tests to `tree`, compile each extension, and return their names."""
    for folder in "p2pfountain", "tests":
        shutil.copytree(ROOT / folder, tree / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tree)
    extensions = PROJECT["tool"]["setuptools"]["ext-modules"]
    for extension in extensions:
        run(
            *(COMPILER, "-O3", "-Wall", "-Werror", "-fwrapv", "-fPIC", "-shared"),
            *(f"-I{system}/usr/include/python{version}", f"-idirafter{system}/usr/include"),
            *(f"-I{folder}" for folder in extension.get("include-dirs", [])),
            *(f"-D{'='.join(macro)}" for macro in extension.get("define-macros", [])),
            *extension.get("extra-compile-args", []),
            *extension["sources"],
            *(f"-l{library}" for library in extension.get("libraries", [])),
            *extension.get("extra-link-args", []),
            *("-o", extension["name"].replace(".", "/") + ".abi3.so"),
            cwd=tree,
        )
    return [extension["name"] for extension in extensions]


def emulated_python(system: Path, *options: str | Path) -> list[str | Path]:
    return [EMULATOR, "-cpu", PROCESSOR, "-L", system, *options, system / "usr/bin/python3"]


def instructions_run(system: Path, tree: Path, extension: str, function: str, call: str) -> list[str]:
    """The instructions of a C function that qemu translates, in order to run them, during `call`."""
    library, log = tree / f"p2pfountain/kernels/{extension}.abi3.so", tree / "instructions.log"
    script = (
        f"from p2pfountain.kernels import {extension} as k; k.{call}; print(open('/proc/self/maps').read())"
    )
    maps = run(*emulated_python(system, "-d", "in_asm", "-D", log), "-c", script, cwd=tree)
    base = min(int(line.split("-")[0], 16) for line in maps.splitlines() if line.endswith(library.name))
    symbol = re.search(rf"^(\w+) (\w+) t {function}$", run(SYMBOLS, "--print-size", library), re.M)
    if not symbol:
        sys.exit(f"{library.name} has no function {function}")
    start, size = base + int(symbol[1], 16), int(symbol[2], 16)
    listed = re.findall(r"^0x(\w+): +\w{8} +(.*)", log.read_text(), re.M)
    return [text for address, text in listed if start <= int(address, 16) < start + size]


def main() -> None:
    for tool in COMPILER, SYMBOLS, EMULATOR, "apt-get":
        if not shutil.which(tool):
            sys.exit(f"{tool} is missing. On Debian: apt-get install {TOOL_PACKAGES}")
    os.environ.pop("P2PFOUNTAIN_NO_C", None)
    with tempfile.TemporaryDirectory() as scratch:
        apt, system, wheels, tree = (Path(scratch, name) for name in ("apt", "system", "wheels", "tree"))
        version = unpack_python(apt, system)
        install_wheels(version, wheels)
        extensions = build(system, version, tree)
        os.environ |= {"PYTHONPATH": str(wheels), "PYTHONNOUSERSITE": "1"}

        # The tests would skip an extension that does not load.
        run(*emulated_python(system), "-c", f"import {', '.join(extensions)}", cwd=tree)
        print(f"Python {version} on {PROCESSOR} loads {', '.join(extensions)}", flush=True)
        for extension, function, call, mnemonic in PROBES:
            instructions = instructions_run(system, tree, extension, function, call)
            count = sum(bool(re.match(rf"{mnemonic} +v\d+\.16b", text)) for text in instructions)
            if not count:
                sys.exit(f"{extension}.{call} ran no NEON {mnemonic} instruction in {function}")
            print(f"{extension}: {function} reached {count} NEON {mnemonic} instructions", flush=True)

        # Workers would be started without the emulator.
        tests = [*emulated_python(system), "-m", "pytest", "-n", "0", "tests/kernels", *sys.argv[1:]]
        sys.exit(subprocess.run(tests, cwd=tree).returncode)


if __name__ == "__main__":
    main()
