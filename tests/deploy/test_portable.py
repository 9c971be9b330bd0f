"""A transfer needs none of the calls that macOS or Windows lacks."""

import random

import pytest

# trio comes first, since on Linux it must have Linux's calls. So must shutil, which picks its own.
HIDE = """
import mmap, os, shutil, signal, socket, sys, trio, types

shutil.os = types.SimpleNamespace(**vars(os))
for module, names in (
    (os, "O_NOFOLLOW O_NONBLOCK O_DIRECTORY O_CLOEXEC O_PATH O_TMPFILE SEEK_DATA SEEK_HOLE"),
    (os, "pread preadv pwrite pwritev writev posix_fadvise posix_fallocate copy_file_range sendfile"),
    (os, "sched_getaffinity fchmod fork fdatasync sync"),
    (mmap, "MADV_HUGEPAGE MAP_PRIVATE"),
    (signal, "SIGHUP"),
    (socket, "MSG_DONTWAIT IP_PKTINFO IPV6_RECVPKTINFO CMSG_SPACE SO_REUSEPORT"),
):
    for name in names.split():
        vars(module).pop(name, None)
socket.socket.sendmsg = socket.socket.recvmsg = socket.socket.recvmsg_into = None
sys.modules["p2pfountain.node.sockets.udp_linux"] = None
if ctypes := sys.modules.get("ctypes"):
    ctypes.CDLL = None
print("hidden", file=sys.stderr)
"""


@pytest.mark.parametrize("no_c", ["", "1"])
def test_a_folder_arrives(command, tmp_path, no_c):
    (tmp_path / "sitecustomize.py").write_text(HIDE)
    files = {
        "large": random.Random(7).randbytes(200_000 if no_c else 3_000_000),
        "in/small": b"x",
        "none": b"",
    }
    (tmp_path / "source/in").mkdir(parents=True)
    for name, data in files.items():
        (tmp_path / "source" / name).write_bytes(data)
    env = {"P2PFOUNTAIN_PORTABLE": "1", "P2PFOUNTAIN_NO_C": no_c, "PYTHONPATH": str(tmp_path)}
    seeder = command.seed("source", env=env)
    fetch = command.run("fetch", seeder.link, "-o", "copy", env=env)
    assert fetch.code == 0, fetch.stderr
    assert seeder.messages[0] == fetch.messages[0] == "hidden"
    assert {name: (tmp_path / "copy" / name).read_bytes() for name in files} == files
